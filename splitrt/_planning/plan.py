"""The paper's planners, and the plan of a file. `splitrt plan --json` prints exactly a `Plan`."""

from typing import Literal

from msgspec import Struct

from splitrt._algorithm.dispatch import Rule

#: The paper's planners, each with the rule that its helpers dispatch by.
BASELINE_RULES: dict[str, Rule] = {
    "equid": "algorithm1",
    "approx5": "algorithm1",
    "ed-fcfs": "release",
    "balanced-greedy": "release",
}
#: A makespan within this share of its bound counts as optimal.
TOLERANCE = 1e-6


def meets(makespan_ms: float, bound_ms: float) -> bool:
    return bool(makespan_ms <= bound_ms * (1 + TOLERANCE))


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
    #: Each client's cuts. None for a problem file that has none, and in place of those of a client that trains unsplit.
    cuts: dict[str, tuple[int, int] | None] | None = None
    #: Each client's helper. None for a client that trains unsplit.
    assignment: dict[str, str | None]
    #: Each helper's tasks, in order.
    schedule: dict[str, list[ScheduledTask]]
    #: As `train.sequential` and `train.replay`. The schedule has the tasks of the replayed steps too.
    sequential: bool = False
    replay: int = 0
