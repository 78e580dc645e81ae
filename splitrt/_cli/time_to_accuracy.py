"""`splitrt compare JOB --to-accuracy X`: how soon the paper's method, the job and the fast preset get there."""

from collections.abc import Sequence
from pathlib import Path

from splitrt._cli.comparison import best_cuts, paper_settings
from splitrt._cli.sweep_display import SweepDisplay, trainer
from splitrt._cli.text import say
from splitrt._errors import InputError, NoPlanError
from splitrt._job.grid import GridPoint, parse_seeds
from splitrt._job.load import load_job
from splitrt._launch.sweep import Sweep, check_points
from splitrt._report.comparison import check_target
from splitrt._runs.folder import RunFolder
from splitrt._runs.places import choose_sweep_folder
from splitrt._types.profiles import Cuts

_AS_WRITTEN = GridPoint("job", {"method": "the job as written"}, [])
_FAST = GridPoint("fast", {"method": 'preset = "fast"'}, ["train.preset=fast"])


def compare_to_accuracy(
    job_file: Path,
    settings: Sequence[str],
    target: float,
    cuts: Cuts | None,
    seeds: str | None,
    out: Path | None,
    resume: bool,
    figures: str | None,
    keys: Path | None,
) -> None:
    """Each method trains until it reaches the target, or for the job's rounds."""
    job = load_job(job_file, settings)
    if job.data.test is None:
        raise InputError(f"--to-accuracy is a test accuracy, but {job_file} has no data.test. Add one.")
    check_target(target, is_own_metric=job.train.metric is not None)
    common = [*settings, f"train.stop_at={target!r}", "train.patience="]
    numbers = parse_seeds(seeds, job.train.seed)
    methods = [_AS_WRITTEN] if job.train.preset == "fast" else [_AS_WRITTEN, _FAST]
    own = [method.with_seed(seed) for seed in numbers for method in methods]
    for point in (*own, _paper(cuts)):
        check_points(job_file, common, [point])

    folder = choose_sweep_folder(job.file, out, resume, "comparison")
    with (
        Sweep(folder, job_file, common, resume=resume, to_accuracy=target) as sweep,
        SweepDisplay(sweep, trainer(sweep, keys), len(own) + len(numbers), figures) as display,
    ):
        cuts = cuts or _earlier_cuts(sweep.path)
        paper = [_paper(cuts).with_seed(seed) for seed in numbers] if cuts else []
        display.schedule([*paper, *own])
        display.train(own[0])
        if not paper:  # Its cuts are chosen by the profiles of that first run.
            fleet = sweep.folder(own[0]).fleet()
            if fleet is None:  # It failed before any device was measured, and so would the others.
                return
            try:
                cuts = best_cuts(fleet)
            except NoPlanError as error:
                say(str(error), style="yellow")
            else:
                paper = [_paper(cuts).with_seed(seed) for seed in numbers]
                display.schedule([*paper, *own])
        for point in (*own[1:], *paper):
            display.train(point)


def _earlier_cuts(folder: Path) -> Cuts | None:
    """A resumed comparison keeps its baseline, although newer profiles might favour another."""
    for file in sorted(folder.glob("paper-*/run.json")):
        first, second = RunFolder(file.parent).info().job["plan"]["cuts"]
        return first, second
    return None


def _paper(cuts: Cuts | None) -> GridPoint:
    name = f"paper-{cuts[0]}-{cuts[1]}" if cuts else "paper"
    label = f"the paper's method at {list(cuts)}" if cuts else "the paper's method"
    return GridPoint(name, {"method": label}, paper_settings("equid", cuts))
