"""Models for the benchmarks."""

from torch import nn


def vgg19() -> nn.Module:
    """VGG-19 as is usual at 32 x 32: the convolutions leave 512 values, and the classifier has that width."""
    layers: list[nn.Module] = []
    channels = 3
    for width, count in [(64, 2), (128, 2), (256, 4), (512, 4), (512, 4)]:
        for _ in range(count):
            layers += [nn.Conv2d(channels, width, 3, padding=1), nn.ReLU(inplace=True)]
            channels = width
        layers.append(nn.MaxPool2d(2))
    head = [nn.Linear(512, 512), nn.ReLU(inplace=True), nn.Linear(512, 512), nn.ReLU(inplace=True), nn.Linear(512, 10)]
    model = nn.Sequential(*layers, nn.Flatten(), *head)
    # With no BatchNorm, only this keeps the signal's size through 19 layers. With less, the model stays at chance.
    for layer in model[:-1]:
        if isinstance(layer, nn.Conv2d | nn.Linear):
            nn.init.kaiming_normal_(layer.weight, mode="fan_in", nonlinearity="relu")
            nn.init.zeros_(layer.bias)
    return model


def cnn(channels: int = 3, width: int = 16) -> nn.Module:
    def stage(inputs: int, outputs: int) -> list[nn.Module]:
        return [nn.Conv2d(inputs, outputs, 3, padding=1), nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2)]

    stages = [*stage(channels, width), *stage(width, 2 * width), *stage(2 * width, 4 * width)]
    return nn.Sequential(*stages, nn.Flatten(), nn.Linear(64 * width, 64), nn.ReLU(), nn.Linear(64, 10))


def lenet(channels: int = 3) -> nn.Module:
    """LeNet-5 with ReLU and max-pooling. It has no BatchNorm."""
    features = [nn.Conv2d(channels, 6, 5), nn.ReLU(), nn.MaxPool2d(2), nn.Conv2d(6, 16, 5), nn.ReLU(), nn.MaxPool2d(2)]
    head = [nn.Linear(400, 120), nn.ReLU(), nn.Linear(120, 84), nn.ReLU(), nn.Linear(84, 10)]
    return nn.Sequential(*features, nn.Flatten(), *head)


def strided(channels: int = 3) -> nn.Module:
    """Strides in place of pooling, and a global average in place of a hidden linear layer."""
    layers: list[nn.Module] = []
    for width, stride in [(12, 2), (24, 2), (24, 1), (48, 2)]:
        layers += [nn.Conv2d(channels, width, 3, stride, 1, bias=False), nn.BatchNorm2d(width), nn.ReLU()]
        channels = width
    return nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(channels, 10))


def mlp(channels: int = 3) -> nn.Module:
    hidden = [nn.Linear(128, 1024), nn.ReLU(), nn.Linear(1024, 1024), nn.ReLU(), nn.Linear(1024, 128), nn.ReLU()]
    return nn.Sequential(
        nn.AvgPool2d(2), nn.Flatten(), nn.Linear(256 * channels, 128), nn.ReLU(), *hidden, nn.Linear(128, 10)
    )
