"""The public `Codec` interface."""


class Codec:
    """Turns the tensors that cross a cut into bytes, and back."""
