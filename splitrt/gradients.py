"""The public `GradientRule` interface."""


class GradientRule:
    """Sees a part's gradients before each optimizer step."""
