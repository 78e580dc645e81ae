"""The public `Planner` interface."""


class Planner:
    """Chooses each client's cuts, codec and helper."""
