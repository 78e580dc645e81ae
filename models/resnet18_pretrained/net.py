"""timm's ResNet-18 with ImageNet weights and a new classifier. Only the coordinator downloads the weights."""

import timm
from torch import nn


def build(classes: int = 10) -> nn.Module:
    return timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=classes)
