"""Comparing runs from Python."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from splitrt._errors import InputError
from splitrt._runs.snapshot import Run

if TYPE_CHECKING:
    from splitrt._report.comparison import Comparison

_RunOrFolder = Run | str | os.PathLike[str]


def compare(runs: _RunOrFolder | Iterable[_RunOrFolder], *, to_accuracy: float | None = None) -> "Comparison":
    """Set runs side by side, like `splitrt compare DIR...`. Each is a `Run`, or the folder of a run or of a sweep.

    The result shows its table and curves in a notebook. Its `table()` gives the figures, and `save(folder)` the files.
    """
    from splitrt._report.comparison import Comparison

    listed = [runs] if isinstance(runs, Run | str | os.PathLike) else list(runs)
    if not listed:
        raise InputError("There is nothing to compare. Give some runs, or their folders.")
    return Comparison([each.path if isinstance(each, Run) else Path(each) for each in listed], to_accuracy)
