"""Whether a helper gets more done with several tasks at once than with all its threads in one task."""

import statistics
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import wait
from contextlib import contextmanager
from functools import partial

import torch
from msgspec import Struct

from splitrt._clock import Clock
from splitrt._hardware.allocator import tidy_memory
from splitrt._hardware.cache import cache_path, read_cached, write_cached
from splitrt._hardware.device import is_out_of_memory
from splitrt._hardware.threads import start_workers
from splitrt._job.settings import PlanSettings
from splitrt._model.checks.inspection import Inspection
from splitrt._model.parts.random_draws import SharedDraws, WatchedDraws
from splitrt._model.parts.skeleton import Skeleton
from splitrt._profiling.bench import Bench
from splitrt._profiling.memory import layer_memory
from splitrt._profiling.reach import Range, Reach
from splitrt._training.objective import Objective
from splitrt._types.profiles import Concurrency, DeviceTimes

_CPU = torch.device("cpu")
_COUNTS = (2, 4, 8)
#: More workers must get this many times as much done as fewer.
_CLEAR_SPEEDUP = 1.1
_TURNS = 3
#: The layers that are timed take about this long in one pass, unless a single one takes longer.
_PASS_MS = 300.0
#: The share of the memory that the copies under test may fill.
_MEMORY_SHARE = 0.5


class _Finding(Struct):
    concurrency: Concurrency | None = None
    #: The layers that never draw random numbers.
    quiet: list[int] = []


class _InspectedDraws(WatchedDraws):
    """Counts a layer that could draw among those that did."""

    @contextmanager
    def layer(self, index: int, seed: Callable[[], None]) -> Iterator[None]:
        inspection = Inspection()
        with super().layer(index, seed), inspection.forward():
            yield
        if inspection.may_draw:
            self.drew.add(index)


def best_concurrency(slowdowns: Mapping[int, float]) -> Concurrency | None:
    """From how many times longer a task takes with each number of workers. None if one worker does about as well."""
    best, best_speedup = None, 1.0
    for workers, slowdown in sorted(slowdowns.items()):
        rival = Concurrency(workers, max(1.0, slowdown))
        if rival.speedup >= best_speedup * _CLEAR_SPEEDUP:
            best, best_speedup = rival, rival.speedup
    return best


def time_in_turns(tasks: Sequence[Callable[[], object]], turns: int) -> list[tuple[float, float]]:
    """For each turn, the ms of the first task alone on all threads, and of all tasks at once on a share each."""
    workers = start_workers(len(tasks))

    def at_once() -> None:
        running = [worker.submit(task) for worker, task in zip(workers, tasks, strict=True)]
        wait(running)
        for each in running:
            each.result()

    try:
        rows = [(_wall_ms(tasks[0]), _wall_ms(at_once)) for _ in range(turns + 1)]
    finally:
        for worker in workers:
            worker.shutdown()
    return rows[1:]  # The first turn pays for fresh memory and threads.


def _wall_ms(work: Callable[[], object]) -> float:
    began_s = time.perf_counter()
    work()
    return (time.perf_counter() - began_s) * 1e3


class ConcurrencyProfiler:
    """Measures, or recalls, how many workers suit a helper, and makes the module tree that each of them needs."""

    def __init__(
        self,
        skeleton: Skeleton,
        build_another: Callable[[], Skeleton],
        objective: Objective,
        plan: PlanSettings,
        memory_bytes: int,
    ) -> None:
        self._trees, self._build_another = [skeleton], build_another
        self._objective, self._plan, self._outline = objective, plan, skeleton.outline
        self._reach = Reach(
            skeleton.outline, layer_memory(skeleton, objective.train, plan), memory_bytes, on_helper=True
        )
        self._middle = skeleton.outline.helper_range()

    def profile(self, times: DeviceTimes) -> tuple[Concurrency | None, list[Skeleton]]:
        """The finding is kept for as long as the profile `times` is, which it is filed under."""
        path = cache_path(_CPU, ("concurrency", self._outline.fingerprint, times))
        finding = read_cached(path, _Finding)
        if finding is None:
            try:
                finding = self._measure(times)
                write_cached(path, finding)
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error):
                    raise
                finding = _Finding()
            tidy_memory(_CPU)
        found = finding.concurrency
        return found, self._skeletons(found.workers, finding.quiet) if found else []

    def _measure(self, times: DeviceTimes) -> _Finding:
        quiet = self._quiet_layers()
        if quiet is None:
            return _Finding()
        slowdowns: dict[int, float] = {}
        for count in _COUNTS:
            run = self._typical_run(times, count)
            if count > torch.get_num_threads() or run is None:
                break
            benches = [self._bench(skeleton, run) for skeleton in self._skeletons(count, quiet)]
            rows = time_in_turns([partial(bench.run, by_layer=False) for bench in benches], _TURNS)
            del benches
            slowdowns[count] = statistics.median(together_ms / alone_ms for alone_ms, together_ms in rows)
        return _Finding(best_concurrency(slowdowns), quiet)

    def _quiet_layers(self) -> list[int] | None:
        """None if the model uses the generators outside its layers' forward passes, or has backward code that could.

        One pass without a draw settles nothing, as a layer may draw for some batches alone.
        """
        draws, inspection, skeleton = _InspectedDraws(), Inspection(), self._trees[0]
        for run in self._reach.runs(*self._middle, self._reach.memory_bytes):
            bench = self._bench(skeleton.drawing_by(draws), run)
            with draws.watching(), inspection.code():
                bench.run(by_layer=False)
            del bench
        if draws.strayed or inspection.has_own_backward:
            return None
        return sorted(filter(skeleton.runs_only_torch, draws.ran - draws.drew))

    def _typical_run(self, times: DeviceTimes, copies: int) -> Range | None:
        """The middle of the costliest run of layers of which so many copies fit."""
        reach = self._reach
        room_bytes = int(_MEMORY_SHARE * reach.memory_bytes / copies)

        def pass_ms(run: Range) -> float:
            return sum(ms or 0.0 for ms in (*times.forward_ms[slice(*run)], *times.backward_ms[slice(*run)]))

        runs = [run for run in reach.runs(*self._middle, room_bytes) if reach.bytes_for(run) <= room_bytes]
        if not runs:
            return None
        start, stop = first, last = max(runs, key=pass_ms)
        while pass_ms((start, stop)) > _PASS_MS and reach.after(start) < stop:
            if pass_ms((first, start)) <= pass_ms((stop, last)):
                start = reach.after(start)
            else:
                stop = reach.before(stop)
        return start, stop

    def _skeletons(self, count: int, quiet: Sequence[int]) -> list[Skeleton]:
        """A part puts its tensors into the module tree while it runs, so no two threads can share one."""
        while len(self._trees) < count:
            self._trees.append(self._build_another())
        draws = SharedDraws(quiet)
        return [tree.drawing_by(draws) for tree in self._trees[:count]]

    def _bench(self, skeleton: Skeleton, run: Range) -> Bench:
        return Bench(skeleton, self._objective, _CPU, Clock(), *run, defers=self._plan.pipeline)
