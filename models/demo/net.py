"""The model of `splitrt demo`, which is in splitrt/_demo/net.py. `splitrt init` writes a copy of it to edit."""

from torch import nn

from splitrt._demo import net


# A link would not do, since a device calls only what is defined inside its --code folder.
def build(num_classes: int = 10) -> nn.Module:
    return net.build(num_classes)
