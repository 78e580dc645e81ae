"""A sweep in the terminal: each run as it goes, and however the sweep ends, the comparison of its runs."""

import contextlib
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path

from splitrt._algorithm.plan import RoundPlan
from splitrt._cli.display import Display
from splitrt._cli.options import refuse_device_beside
from splitrt._cli.text import say
from splitrt._coordinator.reporting.watcher import Watcher
from splitrt._errors import InputError, NoPlanError, RunError
from splitrt._job.grid import GridPoint
from splitrt._job.settings import Job
from splitrt._launch.fleet import run_on_fleet
from splitrt._launch.local import run_locally
from splitrt._launch.sweep import Sweep, SweepStoppedError
from splitrt._report.comparison import Comparison
from splitrt._runs.folder import RunFolder
from splitrt._runs.keyring import choose_keys, note_sweep
from splitrt._transport.addresses import Address
from splitrt._words import some

#: Trains a job into a folder while it tells the watcher, and resumes the run there if told to.
TrainWatched = Callable[[Job, Path, Watcher, bool], None]


def trainer(
    sweep: Sweep,
    keys: Path | None,
    device: str = "auto",
    listen: Address | None = None,
    advertise: Sequence[Address] = (),
) -> TrainWatched:
    """On the standing fleet of `keys`, or else on this machine. A sweep that began on a fleet stays on it."""
    keys = choose_keys(keys, sweep.path, sweep.resumes)
    refuse_device_beside(keys, device)
    note_sweep(sweep.path, keys)
    if keys is None:
        return lambda job, folder, watcher, resume: run_locally(job, folder, watcher, resume=resume, device=device)

    def on_fleet(job: Job, folder: Path, watcher: Watcher, resume: bool) -> None:
        run_on_fleet(job, folder, watcher, keys, resume=resume, listen=listen, advertise=advertise)

    return on_fleet


def show_comparison(comparison: Comparison, folder: Path, figures: str | None) -> None:
    """Print it, and save it."""
    say("", str(comparison))
    page = comparison.save(folder, figures=figures)
    say(f"Table: {page.with_suffix('.csv')}", f"Curves: {page}")
    if figures:
        say(f"Figures: {page.with_name('figures')}")


class SweepDisplay(contextlib.AbstractContextManager["SweepDisplay"]):
    """Trains a sweep's runs aloud. One that fails does not keep the others from their turn."""

    def __init__(self, sweep: Sweep, train: TrainWatched, count: int, figures: str | None) -> None:
        self._sweep, self._train, self._count, self._figures = sweep, train, count, figures
        self._begun = 0
        self._failed: list[str] = []
        self._edited: set[str] = set()

    def schedule(self, points: Sequence[GridPoint]) -> None:
        self._count = max(self._count, len(points))
        if edited := sorted(set(self._sweep.schedule(points)) - self._edited):
            self._edited.update(edited)
            say(f"{some(edited)} was edited since some of these runs, which get rows of their own.", style="yellow")

    def train(self, point: GridPoint, *, is_needed: bool = False, may_find_no_plan: bool = False) -> None:
        """The error of a run that `is_needed` ends the sweep. That B-G finds no plan is a result, and no failure."""
        self._begun += 1
        heading = f"Run {self._begun} of {self._count}, {self._sweep.folder(point).path}"
        if self._sweep.is_done(point):
            say(f"{heading}: finished earlier.")
            return
        say(heading, style="bold")
        if error := self._sweep.train(point, self._train_aloud):
            if is_needed:
                raise error
            if not (may_find_no_plan and isinstance(error, NoPlanError)):
                self._failed.append(point.name)
            say(f"It failed: {error}", style="yellow")

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> bool:
        was_stopped = kind in (KeyboardInterrupt, SweepStoppedError)
        if kind is not None and not was_stopped:
            return False
        try:
            comparison = Comparison([self._sweep.path])
        except InputError:  # No run has a round, and each has said why.
            pass
        else:
            show_comparison(comparison, self._sweep.path, self._figures)
        again = f"--resume --out {shlex.quote(str(self._sweep.path))}"
        if was_stopped:
            say(f"Stopped in run {self._begun} of {self._count}. To continue, add: {again}")
        elif self._failed:
            count = f"{len(self._failed)} of {self._count}"
            raise RunError(f"{count} runs failed: {some(self._failed)}. To try them again, add: {again}")
        return kind is SweepStoppedError

    def _train_aloud(self, job: Job, folder: Path, resume: bool) -> None:
        with _BriefDisplay(job) as display:
            self._train(job, folder, display, resume)


class _BriefDisplay(Display):
    """One run among many: its rounds and its faults, without its plan and its files."""

    def listening(self, folder: RunFolder, addresses: list[Address]) -> None:
        pass

    def planned(self, plan: RoundPlan, layer_names: list[str]) -> None:
        pass
