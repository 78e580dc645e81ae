"""What is said beside a plan. `paper.explain` and `round.explain` work it out, each for its own problem."""

from typing import NamedTuple

from msgspec import Struct


class WhatIf(Struct):
    """One change to the fleet, and what it would gain."""

    #: A phrase, such as "One more helper like server".
    change: str
    #: The time with that change alone, planned anew.
    predicted_ms: float
    #: The share of the time that it saves; 0 if it saves nothing.
    gain: float

    @classmethod
    def of(cls, change: str, before_ms: float, after_ms: float) -> "WhatIf":
        return cls(change, after_ms, max(0.0, 1 - after_ms / before_ms) if before_ms else 0.0)


class Explanation(NamedTuple):
    """What limits a plan, how other planners do, and what would help."""

    #: One sentence.
    bottleneck: str
    #: The times of other planners. A name ends in a remark where one is due.
    baselines_ms: dict[str, float]
    what_ifs: list[WhatIf]


def one_more_helper(like: str) -> str:
    return f"One more helper like {like}"
