"""Evaluating and saving one round while the next trains: when that may be done, and how it shares the machine."""

import threading

from splitrt._clock import Clock
from splitrt._coordinator.evaluation.threads import Pace
from splitrt._coordinator.fleet.registry import Registry
from splitrt._transport.place import machine_id

#: A smaller model that is evaluated sooner keeps the fleet waiting too briefly to matter.
_LARGE_MODEL_BYTES, _SLOW_EVALUATION_MS = 16 << 20, 200.0
#: For each millisecond that it had to wait for a core, the evaluation leaves the cores to the devices for this many.
_YIELDED_MS = 10.0


class SlowEvaluationError(BaseException):
    """Breaks an evaluation off, so that it can be done beside the next round. No handler of errors is to catch it."""


class Overlap:
    """Decides, round by round, whether the fleet goes on without waiting for the evaluation and the commit."""

    def __init__(self, registry: Registry, model_bytes: int, *, allowed: bool) -> None:
        """It is not `allowed` where anything in the job may make a round depend on the figures of the one before."""
        self._registry, self._allowed = registry, allowed
        self._pays = model_bytes >= _LARGE_MODEL_BYTES
        self._fleet: object = None

    @property
    def pays(self) -> bool:
        return self._allowed and self._pays

    def note_fleet(self) -> None:
        self._fleet = self._describe_fleet()

    def fleet_is_steady(self) -> bool:
        """Whether devices and data are as noted. If not, there may be a long wait, and news for the run folder."""
        return self._fleet == self._describe_fleet() and not self._registry.delays()

    def break_off_if_slow(self) -> Pace:
        """For an evaluation that the fleet waits for. One that has come half way is left to end."""
        clock = Clock()

        def pace(done: float) -> None:
            # A wait for a core says nothing of the evaluation.
            if self._allowed and done < 0.5 and clock.elapsed_ms() - clock.end() > _SLOW_EVALUATION_MS / 2:
                self._pays = True
                raise SlowEvaluationError

        return pace

    def giving_way(self, round_is_over: threading.Event) -> Pace:
        """For an evaluation beside a round. It gets only the cores that the devices on this machine leave it.

        A thread of low priority would not do: it would stall the sockets' thread whenever it was put aside with
        Python's lock in its hand.
        """
        here, clock = machine_id(), Clock()
        has_neighbours = any(member.machine == here for member in list(self._registry.members.values()))

        def pace(_: float) -> int | None:
            if not has_neighbours or round_is_over.wait(_YIELDED_MS * clock.end() / 1e3):
                return None
            clock.begin()
            return 1

        return pace

    def _describe_fleet(self) -> object:
        members = self._registry.members.values()
        return [(each.key, each.behind, each.described and each.described.dataset) for each in members]
