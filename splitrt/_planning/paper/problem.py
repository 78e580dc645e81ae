"""A problem file: the paper's input, with the cuts already chosen. Times are ms; memory is in any one unit."""

from msgspec import Struct

from splitrt._types.profiles import Cuts

PROBLEM_FORMAT = 1


class ProblemClient(Struct):
    name: str
    t1: float
    t3: float
    t5: float
    #: What its part-2 takes of a helper's memory.
    memory: float


class ProblemHelper(Struct, omit_defaults=True):
    name: str
    memory: float
    #: One entry per client; None where there is no link.
    t2: list[float | None]
    t4: list[float | None]
    max_clients: int | None = None


class Problem(Struct):
    """The whole file."""

    clients: list[ProblemClient]
    helpers: list[ProblemHelper]
    format: int = PROBLEM_FORMAT
    #: Those that the times are for, by client or for all. The plan only passes them on, so that it can be run.
    cuts: dict[str, Cuts | None] | Cuts | None = None

    @property
    def cuts_by_client(self) -> dict[str, Cuts | None] | None:
        return {client.name: self.cuts for client in self.clients} if isinstance(self.cuts, tuple) else self.cuts
