"""Reading the runs that are to be compared, and grouping those that differ only in their seed."""

import json
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from splitrt._errors import InputError
from splitrt._report.document import readable
from splitrt._runs.flat_settings import differing, flat_settings
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import Summary, read_record
from splitrt._runs.sweep_record import SWEEP_FILE, SweepRecord
from splitrt._words import some

_SEED = "train.seed"
#: They do not change what a run trains, or how fast.
_NO_DIFFERENCE = (_SEED, "train.callbacks", "fleet.")
#: An argument of the user's own class may be a credential, and a comparison is made to be passed on.
_SECRET = re.compile(r"(secret|password|token|api_?key)$", re.IGNORECASE)


@dataclass
class ComparedRun:
    """What a comparison needs of one run."""

    #: Its folder, as short as tells it from the others.
    name: str
    summary: Summary
    #: By their full names.
    settings: dict[str, Any]
    #: The digests of its code, by file.
    code: dict[str, str]
    #: What sets it apart from the others, except for its seed.
    labels: dict[str, str] = field(default_factory=dict)

    @property
    def seed(self) -> int | None:
        return self.settings.get(_SEED)

    @property
    def has_own_metric(self) -> bool:
        return self.settings.get("train.metric") is not None


@dataclass
class RunGroups:
    """The runs of a comparison. Those of one group have the same labels, and are averaged."""

    groups: list[list[ComparedRun]]
    #: A sentence for each run that is not among them.
    left_out: list[str]
    #: What a sweep was asked to compare its runs by.
    to_accuracy: float | None


def read_groups(paths: Sequence[Path]) -> RunGroups:
    """Each path is a run's folder, or a folder of runs such as a sweep's. The groups keep their order."""
    is_one_sweep = len(paths) == 1 and (paths[0] / SWEEP_FILE).exists()
    sweep = read_record(paths[0] / SWEEP_FILE, SweepRecord) if is_one_sweep else None
    runs, left_out = _read_sweep(paths[0], sweep) if sweep else _read_folders(paths)
    if not runs:
        raise InputError(" ".join(["There is nothing to compare, as no run has finished a round.", *left_out[:3]]))
    _label_by_code(runs)
    if any(run.summary.status != "finished" for run in runs):  # A part of a run must not pull a mean down.
        for run in runs:
            run.labels["status"] = "unfinished" if run.summary.status == "running" else run.summary.status
    groups: dict[tuple[str, ...], list[ComparedRun]] = {}
    for run in runs:
        groups.setdefault(tuple(run.labels.values()), []).append(run)
    return RunGroups(list(groups.values()), left_out, sweep.to_accuracy if sweep else None)


def _read_sweep(path: Path, sweep: SweepRecord) -> tuple[list[ComparedRun], list[str]]:
    runs, left_out, waiting = [], [], []
    for entry in sweep.runs:
        folder = RunFolder(path / entry.folder)
        run = _read(folder, entry.folder) if folder.summary_file.exists() else None
        if run and run.summary.rounds:
            run.labels = dict(entry.labels)
            runs.append(run)
        elif entry.error:
            left_out.append(f"{entry.folder} failed: {entry.error}")
        else:
            waiting.append(entry.folder)
    if waiting:
        left_out.append(f"No round has finished in {some(waiting)}.")
    return runs, left_out


def _read_folders(paths: Sequence[Path]) -> tuple[list[ComparedRun], list[str]]:
    folders = list(dict.fromkeys(folder.resolve() for path in paths for folder in _run_folders(path)))
    above = Path(os.path.commonpath([folder.parent for folder in folders]))
    read = [_read(RunFolder(folder), readable(folder.relative_to(above).as_posix())) for folder in folders]
    runs = [run for run in read if run.summary.rounds]
    settings = [name for name in differing(*(run.settings for run in runs)) if _is_shown(name)]
    for run in runs:
        run.labels = {name: _as_text(run.settings.get(name)) for name in settings}
    empty = [run for run in read if not run.summary.rounds]
    return runs, [f"{run.name} has no finished round. {run.summary.error or ''}".rstrip() for run in empty]


def _is_shown(setting: str) -> bool:
    return not setting.startswith(_NO_DIFFERENCE) and not _SECRET.search(setting)


def _run_folders(path: Path) -> list[Path]:
    if RunFolder(path).info_file.exists():
        return [path]
    if not path.is_dir():
        raise InputError(f"{path} is no folder. Give the folders of runs, or that of a sweep.")
    found = sorted(file.parent for pattern in ("*/summary.json", "*/*/summary.json") for file in path.glob(pattern))
    runs = [folder for folder in found if RunFolder(folder).info_file.exists()]
    if not runs:
        raise InputError(f"{path} holds no run. Give the folders of runs, or that of a sweep.")
    return runs


def _read(folder: RunFolder, name: str) -> ComparedRun:
    info = folder.info()
    return ComparedRun(name, folder.summary(), flat_settings(info.job), info.code)


def _label_by_code(runs: Sequence[ComparedRun]) -> None:
    """The same settings with an edited file are another experiment."""
    for file in dict.fromkeys(file for run in runs for file in run.code):
        versions = list(dict.fromkeys(run.code[file] for run in runs if file in run.code))
        if len(versions) > 1:
            for run in runs:
                run.labels[file] = f"version {versions.index(run.code[file]) + 1}" if file in run.code else ""


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
