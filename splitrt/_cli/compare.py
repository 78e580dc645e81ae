"""`splitrt compare`: a job beside the paper's method, or finished runs beside each other."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

from splitrt._cli.options import FleetKeys, Out, Resume, Settings, parse_cuts
from splitrt._cli.sweep import Figures, Seeds
from splitrt._errors import InputError


def compare(
    paths: Annotated[
        list[Path], typer.Argument(metavar="JOB | DIR...", help="A job file, or the folders of runs or of a sweep.")
    ],
    out: Out = None,
    settings: Settings = None,
    cuts: Annotated[
        str | None, typer.Option(metavar="A,B", help="The cuts of the paper's method. Default: its best single pair.")
    ] = None,
    to_accuracy: Annotated[
        float | None, typer.Option(metavar="X", help="Compare the times to this test accuracy, such as 0.85.")
    ] = None,
    seeds: Seeds = None,
    resume: Resume = False,
    figures: Figures = None,
    keys: FleetKeys = None,
) -> None:
    """Train a job by several methods and set them side by side, or do so with finished runs."""
    if figures is not None:
        from splitrt._report.figures import check_format

        check_format(figures)
    if len(paths) > 1 or paths[0].is_dir():
        if settings or cuts or seeds or resume or keys:
            raise InputError(
                "--set, --cuts, --seeds, --keys and --resume are for training. Give one job file, or remove them."
            )
        return _compare_finished(paths, out, to_accuracy, figures)
    pair = None if cuts is None else parse_cuts(cuts)
    if keys:
        from splitrt._runs.keyring import require_keys

        require_keys(keys)
    if to_accuracy is not None:
        from splitrt._cli.time_to_accuracy import compare_to_accuracy

        return compare_to_accuracy(paths[0], settings or (), to_accuracy, pair, seeds, out, resume, figures, keys)
    from splitrt._cli.comparison import compare_round_times

    compare_round_times(paths[0], settings or (), pair, seeds, out, resume, figures, keys)


def _compare_finished(
    folders: Sequence[Path], out: Path | None, to_accuracy: float | None, figures: str | None
) -> None:
    from splitrt._cli.sweep_display import show_comparison
    from splitrt._report.comparison import Comparison
    from splitrt._runs.places import new_folder

    comparison = Comparison(folders, to_accuracy)
    show_comparison(comparison, out or (folders[0] if len(folders) == 1 else new_folder("comparison")), figures)
