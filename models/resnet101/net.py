"""ResNet-101 in the 37 layers that the paper's measurements have.

Their sizes show 3, 4, 23 and 3 plain two-convolution blocks with 3 x 3 shortcuts, not bottlenecks. For the usual
bottleneck network, use build = "torchvision:resnet101" and args = { num_classes = 10 }.
"""

from collections import OrderedDict

from torch import Tensor, nn


def conv_norm(inputs: int, outputs: int, stride: int = 1, kernel: int = 3) -> list[nn.Module]:
    return [nn.Conv2d(inputs, outputs, kernel, stride, padding=kernel // 2, bias=False), nn.BatchNorm2d(outputs)]


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int) -> None:
        super().__init__()
        stride = 1 if inputs == outputs else 2
        self.body = nn.Sequential(*conv_norm(inputs, outputs, stride), nn.ReLU(True), *conv_norm(outputs, outputs))
        self.shortcut = nn.Identity() if stride == 1 else nn.Sequential(*conv_norm(inputs, outputs, stride))
        nn.init.zeros_(self.body[-1].weight)  # Each block starts as its shortcut, which keeps a deep network stable.

    def forward(self, x: Tensor) -> Tensor:
        return (self.body(x) + self.shortcut(x)).relu()


def build(channels: int = 3, classes: int = 10) -> nn.Module:
    layers: dict[str, nn.Module] = {
        "stem": nn.Sequential(*conv_norm(channels, 64, stride=2, kernel=7), nn.ReLU(True)),
        "maxpool": nn.MaxPool2d(3, stride=2, padding=1),
    }
    inputs = 64
    for stage, (width, count) in enumerate([(64, 3), (128, 4), (256, 23), (512, 3)], start=1):
        for index in range(count):
            layers[f"block{stage}_{index}"] = Block(inputs, width)
            inputs = width
    layers["avgpool"] = nn.Sequential(nn.AdaptiveAvgPool2d(1), nn.Flatten())
    layers["fc"] = nn.Linear(inputs, classes)
    return nn.Sequential(OrderedDict(layers))
