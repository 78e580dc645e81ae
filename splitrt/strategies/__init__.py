"""The public `Strategy` interface."""


class Strategy:
    """Selects each round's clients, and makes the new global model from their updates."""


class Update:
    """One client's trained model."""
