"""Evaluating and saving one round while the next trains: when that may be done, and how it shares the machine."""

import contextlib
import threading
from collections.abc import Iterator

import torch

from splitrt._clock import Clock
from splitrt._coordinator.evaluation.evaluator import Pace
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

    def impatient(self) -> Pace:
        """For an evaluation that the fleet waits for. It breaks off one that has only begun and is slow."""
        clock = Clock()

        def pace(done: float) -> None:
            # A wait for a core says nothing of the evaluation.
            if self._allowed and done < 0.5 and clock.elapsed_ms() - clock.end() > _SLOW_EVALUATION_MS / 2:
                self._pays = True
                raise SlowEvaluationError

        return pace

    @contextlib.contextmanager
    def sharing_cores(self, round_is_over: threading.Event) -> Iterator[Pace]:
        """Until the round is over, an evaluation gets only the cores that the devices on this machine leave it.

        A thread of low priority would not do: it would stall the sockets' thread whenever it was put aside with
        Python's lock in its hand.
        """
        threads, here, clock = torch.get_num_threads(), machine_id(), Clock()
        neighbours = sum(member.machine == here for member in list(self._registry.members.values()))

        def pace(_: float) -> None:
            round_is_over.wait(_YIELDED_MS * clock.end() / 1e3 if neighbours else 0)
            if round_is_over.is_set() and torch.get_num_threads() != threads:
                torch.set_num_threads(threads)
            clock.begin()

        # Devices divide all of a machine's cores among them. Without any, one core is for the sockets.
        torch.set_num_threads(1 if neighbours else max(1, threads - 1))
        try:
            yield pace
        finally:
            torch.set_num_threads(threads)

    def _describe_fleet(self) -> object:
        members = self._registry.members.values()
        return [(each.key, each.behind, each.described and each.described.dataset) for each in members]
