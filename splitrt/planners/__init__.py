"""Planners: who trains where. Importing this loads no torch, numpy or solver.

A planner gives each client its cuts, codec and helper, and may give it micro-batches. It may also give the order of
each helper's tasks, which splitrt finds otherwise. splitrt then checks the plan, and predicts the round with the
simulator that the planner can ask.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from splitrt._errors import InputError
from splitrt._job.settings import PLANNERS
from splitrt._words import did_you_mean, spelt_like

__all__ = ["BuiltInPlanner", "Choice", "FleetView", "Planner"]


class Choice(NamedTuple):
    """Everything that is decided for one client. Take one from `FleetView.options`, and `_replace` what you like.

    Attributes:
        cuts: (a, b). The client keeps `layers[:a]` and `layers[b:]`, and its helper runs those between.
        codec: One that `wire.codec` allows, by its name in the options. Under "lossy", it may name one for each of a
            batch's four sends, in their order, as in "int4/packed/packed/int8".
        helper: The helper's name.
        micro_batches: Into how many each batch is divided, for the layers that treat samples independently.
    """

    cuts: tuple[int, int]
    codec: str
    helper: str
    micro_batches: int = 1

    @property
    def is_unsplit(self) -> bool:
        """The client trains the whole model itself. Then `helper` is "", and both cuts lie after the last layer."""
        return not self.helper


class FleetView(ABC):
    """What a planner can see of the round that it plans, and ask about it. Nothing here changes the fleet.

    A problem file is a round of one batch. A client has one option for each helper, whose cuts only tell it apart, and
    memory is in the file's own unit.
    """

    @property
    @abstractmethod
    def round(self) -> int:
        """The round's number, from 1."""

    @property
    @abstractmethod
    def clients(self) -> tuple[str, ...]:
        """The names of the clients that train in this round."""

    @property
    @abstractmethod
    def helpers(self) -> tuple[str, ...]:
        """The names of the helpers."""

    @property
    @abstractmethod
    def time_left_s(self) -> float:
        """What is left of the time limit. A planner that takes longer is not interrupted, and delays the round."""

    @abstractmethod
    def options(self, client: str) -> list[Choice]:
        """Every choice that is legal and fits if the client is its helper's only one, the fastest of them first.

        With `plan.unsplit`, one of them may have no helper. `Choice.is_unsplit` tells which. Of a model with more
        than 160 places to cut, a round lists only the pairs that `auto` tries, and accepts the others too.
        """

    @abstractmethod
    def times_ms(self, client: str, choice: Choice) -> tuple[float, float, float, float, float]:
        """The paper's (r, p, l, p', r'): T1 to T5 of a full batch, by the latest measurements.

        The client's three include their transfers, with nobody else in the way. p' leaves out part-2's optimizer step,
        which a run's `problem.json` counts.
        """

    @abstractmethod
    def batches(self, client: str) -> int:
        """How many batches the client has in this round."""

    @abstractmethod
    def max_clients(self, helper: str) -> int:
        """The most clients that the helper may serve. That is all of them, unless it has a limit."""

    @abstractmethod
    def memory_bytes(self, choice: Choice) -> float:
        """What a client with this choice takes of its helper's memory. Several may take less than their sum."""

    @abstractmethod
    def capacity_bytes(self, helper: str) -> float:
        """The memory that the helper has for all its clients together. That of an unsplit choice has no limit."""

    @abstractmethod
    def fits(self, choices: Mapping[str, Choice]) -> bool:
        """Whether these clients' choices are legal, and within every helper's memory and `max_clients`."""

    @abstractmethod
    def predict_ms(self, choices: Mapping[str, Choice]) -> float:
        """The simulated time of a round of these clients, who may be only some. Their choices must fit.

        The plan's own prediction can be shorter, because each helper's order of tasks is tuned afterwards.
        """


class Planner:
    """Chooses each client's cuts, codec and helper. It is asked before every round, and again after a fault.

    One instance serves the whole run, on the coordinator. Its attributes are not saved for `--resume`.
    """

    def choose(self, fleet: FleetView) -> Mapping[str, Choice]:
        """A choice for each of `fleet.clients`. Raise `splitrt.NoPlanError` if they cannot all be placed.

        An illegal choice is an error. Choices that overfill a helper count as no plan.
        """
        raise NotImplementedError(f"{type(self).__name__} needs a method choose(self, fleet).")

    def order(self, fleet: FleetView, choices: Mapping[str, Choice]) -> Mapping[str, Sequence[tuple[str, str]]] | None:
        """Each helper's tasks, as `{helper: [(client, "t2"), (client, "t4"), ...]}`. None leaves the order to splitrt.

        With one T2 and one T4 for each client, it is a batch's and repeats; a longer one is the round's. The helper
        waits for the next task in it, though another is ready, and passes over clients that have finished or left. It
        runs one task at a time, with all of its micro-batches. Under `plan.order`, the planner is not asked.

        An order that would deadlock is refused. Each client's T2 and T4 must alternate, also under `train.staleness`.
        In lockstep, each batch must end before the next begins. Under `train.variant = "v2"`, so must the batches of
        each shared step. At free pace, a client with fewer batches spreads them over those steps, so a batch's order
        then needs equal numbers of batches, as `train.batches_per_round` gives.
        """
        return None


class BuiltInPlanner(Planner):
    """One of splitrt's planners, by the name that `plan.planner` takes. Yours can start from its choices."""

    def __init__(self, name: str = "auto") -> None:
        if isinstance(name, type):
            raise InputError(f"The planner must be an instance, not a class. Write {name.__name__}().")
        name = spelt_like(name, PLANNERS)
        if name not in PLANNERS:
            raise InputError(
                f"There is no planner {name!r}.{did_you_mean(str(name), PLANNERS)} "
                f"The planners are {', '.join(PLANNERS)}. Your own derives from splitrt.Planner."
            )
        self.name = name

    def choose(self, fleet: FleetView) -> Mapping[str, Choice]:
        if (choose_by := getattr(fleet, "choose_by", None)) is None:
            raise InputError("A built-in planner needs the very fleet that splitrt handed to your planner's choose().")
        return choose_by(self.name)
