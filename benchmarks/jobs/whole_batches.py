"""The default planner without its micro-batches, which no setting turns off alone."""

from splitrt import Callback
from splitrt._planning.round import built_in


class WholeBatches(Callback):
    def __init__(self) -> None:
        built_in.micro_batches = lambda *_, **__: iter(())
