"""`splitrt compare`: a job beside the paper's method, or finished runs beside each other."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from splitrt._cli.options import Settings, parse_cuts
from splitrt._cli.sweep import Seeds, SweepOut, SweepResume
from splitrt._errors import InputError


def compare(
    paths: Annotated[
        list[Path], typer.Argument(metavar="JOB | DIR...", help="A job file, or the folders of runs or of a sweep.")
    ],
    out: SweepOut = None,
    settings: Settings = None,
    cuts: Annotated[
        str | None, typer.Option(metavar="A,B", help="The baseline's cuts. Default: the best single pair.")
    ] = None,
    to_accuracy: Annotated[
        float | None, typer.Option(metavar="X", help="Compare the times to this test accuracy, such as 0.85.")
    ] = None,
    seeds: Seeds = None,
    resume: SweepResume = False,
) -> None:
    """Train a job on this machine by several methods and set them side by side, or do so with finished runs."""
    if len(paths) > 1 or paths[0].is_dir():
        if settings or cuts or seeds or resume:
            raise InputError("--set, --cuts, --seeds and --resume are for training. Give one job file, or remove them.")
        return _compare_finished(paths, out, to_accuracy)
    pair = None if cuts is None else parse_cuts(cuts)
    if to_accuracy is not None:
        from splitrt._cli.time_to_accuracy import compare_to_accuracy

        return compare_to_accuracy(paths[0], settings or (), to_accuracy, pair, seeds, out, resume)
    if seeds or resume:
        raise InputError(
            "--seeds and --resume need --to-accuracy. To train a job with several seeds, use splitrt sweep."
        )
    _compare_round_times(paths[0], settings or (), pair, out)


def _compare_finished(folders: Sequence[Path], out: Path | None, to_accuracy: float | None) -> None:
    from splitrt._cli.sweep_display import show_comparison
    from splitrt._report.comparison import Comparison
    from splitrt._runs.places import new_folder

    comparison = Comparison(folders, to_accuracy)
    show_comparison(comparison, out or (folders[0] if len(folders) == 1 else new_folder("comparison")))


def _compare_round_times(job: Path, settings: Sequence[str], cuts: tuple[int, int] | None, out: Path | None) -> None:
    from splitrt._cli.comparison import MethodRunner
    from splitrt._cli.tables import comparison_table, plain_console
    from splitrt._job.load import load_job
    from splitrt._runs.places import choose_folder
    from splitrt._units import format_ms

    loaded = load_job(job, settings)
    folder = choose_folder(loaded.file, out, resume=False)
    console = plain_console()
    console.print(f"Training {loaded.train.rounds} round(s) by each method in turn, into {folder}.")
    results = []
    for result in MethodRunner(job, settings, folder).run_all(cuts):
        results.append(result)
        round_time = format_ms(result.mean("measured_ms")) if result.rounds else "no plan"
        console.print(f"  {result.title}: {round_time}")
    console.print(comparison_table(results, baseline=results[1]))
    if loaded.emulated:
        console.print("The devices' speeds and links were emulated.")
    if any(each.overloaded for result in results for each in result.rounds):
        console.print("The machine was too busy to keep up in some rounds, which took too long.")
