"""The public `Callback` interface."""


class Callback:
    """Is told what happens in a run."""
