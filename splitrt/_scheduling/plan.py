"""What a planner returns. `splitrt plan --json` prints exactly this."""

from typing import Literal

from msgspec import Struct

from splitrt._errors import InputError
from splitrt._words import did_you_mean

PLANNERS = ("auto", "exact", "equid", "approx5", "ed-fcfs", "balanced-greedy")


def check_planner(planner: str) -> None:
    if planner not in PLANNERS:
        hint = did_you_mean(str(planner), PLANNERS)
        raise InputError(f"There is no planner {planner!r}.{hint} The planners are {', '.join(PLANNERS)}.")


class ScheduledTask(Struct):
    """One task on a helper, in ms since the start."""

    client: str
    task: Literal["t2", "t4"]
    start: float
    end: float


class Plan(Struct, kw_only=True, omit_defaults=True):
    """Who trains where, and in which order."""

    planner: str
    #: When the last client is done, in ms.
    makespan: float
    #: No schedule without preemption ends sooner.
    lower_bound: float
    #: The makespan is within one part in a million of the bound.
    optimal: bool
    #: The time limit ended the planner, so more time may give another plan.
    timed_out: bool
    #: The planning time, without imports.
    seconds: float
    #: Each client's cuts. None for a problem file.
    cuts: dict[str, tuple[int, int]] | None = None
    #: Each client's helper.
    assignment: dict[str, str]
    #: Each helper's tasks, in order.
    schedule: dict[str, list[ScheduledTask]]
