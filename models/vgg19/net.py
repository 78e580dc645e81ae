"""VGG-19 in the 25 layers that the paper's measurements have: 16 convolutions, 6 poolings and 3 linear layers."""

from collections import OrderedDict

from torch import nn


def build(channels: int = 3, classes: int = 10, hidden: int = 4096) -> nn.Module:
    layers: dict[str, nn.Module] = {}
    for stage, (width, count) in enumerate([(64, 2), (128, 2), (256, 4), (512, 4), (512, 4)], start=1):
        for index in range(1, count + 1):
            conv = nn.Conv2d(channels, width, 3, padding=1)
            # With torch's default, the signal dies out in a network this deep that has no normalisation.
            nn.init.kaiming_normal_(conv.weight, mode="fan_out", nonlinearity="relu")
            nn.init.zeros_(conv.bias)
            layers[f"conv{stage}_{index}"] = nn.Sequential(conv, nn.ReLU(True))
            channels = width
        layers[f"pool{stage}"] = nn.MaxPool2d(2, padding=1)  # Padded, so that a 28 x 28 image outlasts five.
    layers["avgpool"] = nn.Sequential(nn.AdaptiveAvgPool2d(7), nn.Flatten())
    layers["fc1"] = nn.Sequential(nn.Linear(512 * 7 * 7, hidden), nn.ReLU(True), nn.Dropout())
    layers["fc2"] = nn.Sequential(nn.Linear(hidden, hidden), nn.ReLU(True), nn.Dropout())
    layers["fc3"] = nn.Linear(hidden, classes)
    return nn.Sequential(OrderedDict(layers))
