"""What a schedule makes of the optimizer's options, as the coordinator tells it to the devices."""

from msgspec import Struct


class Curve(Struct):
    """One option of one parameter group, such as its learning rate, through a round."""

    #: Counted as in `train.optimizer.groups`, with the parameters in no group last.
    group: int
    option: str
    #: Its place in an option that has several numbers, such as `betas`.
    item: int | None
    #: One for each optimizer step. The last holds to the round's end.
    values: list[float]


Rates = list[Curve]
