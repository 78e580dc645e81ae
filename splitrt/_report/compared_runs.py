"""Reading the runs that are to be compared, and grouping those that differ only in their seed."""

import itertools
import json
import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from msgspec import Struct

from splitrt._errors import InputError
from splitrt._files import readable
from splitrt._runs.best import has_other_test_data
from splitrt._runs.flat_settings import differing, flat_settings
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import MISSED_DEADLINE, Summary, read_record
from splitrt._runs.sweep_record import SWEEP_FILE, SweepRecord
from splitrt._words import some

_SEED = "train.seed"
#: They do not change what a run trains, or how fast.
_NO_DIFFERENCE = (_SEED, "train.callbacks", "train.min_clients", "fleet.")
_ROUNDS = "train.rounds"
#: They say only when a run ends, so the latest values are those that count.
_ENDINGS = (_ROUNDS, "train.stop_at", "train.patience")


@dataclass
class ComparedRun:
    """What a comparison needs of one run."""

    #: Its folder, as short as tells it from the others.
    name: str
    summary: Summary
    #: By their full names. One that a resume changed has its values in turn.
    settings: dict[str, Any]
    changed_settings: list[str]
    #: By file, the digests of each version that it was trained with.
    code: dict[str, tuple[str, ...]]
    #: Of each round. Empty if a round's record is missing.
    planning_ms: list[float]
    #: What sets it apart from the others, except for its seed.
    labels: dict[str, str] = field(default_factory=dict)

    @property
    def seed(self) -> int | None:
        return self.settings.get(_SEED)

    @property
    def has_own_metric(self) -> bool:
        return self.settings.get("train.metric") is not None

    @property
    def lost(self) -> list[str]:
        """The clients that a round had to do without. Missing the deadline does not count, as the job asks for it."""
        left_out = (pair for each in self.summary.rounds for pair in each.left_out.items())
        return sorted({name for name, reason in left_out if reason != MISSED_DEADLINE})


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
    # A resumed sweep may have raised train.rounds for some runs. `_label_by_length` goes by the rounds they trained.
    _label_by_settings(runs, (*_NO_DIFFERENCE, _ROUNDS) if sweep else _NO_DIFFERENCE)
    _label_by_code(runs)
    _label_by_data(runs)
    if any(run.summary.status != "finished" for run in runs):  # An unfinished run would lower its row's mean.
        for run in runs:
            run.labels["status"] = "unfinished" if run.summary.status == "running" else run.summary.status
    _label_by_length(runs)
    if any(run.lost for run in runs):  # Such a run trained on less, and may well have been faster for it.
        runs = [run for group in _grouped(runs) for run in sorted(group, key=lambda run: bool(run.lost))]
        for run in runs:
            run.labels["lost clients"] = some(run.lost)
    return RunGroups(_grouped(runs), left_out, sweep.to_accuracy if sweep else None)


def _grouped(runs: Sequence[ComparedRun]) -> list[list[ComparedRun]]:
    groups: dict[tuple[str, ...], list[ComparedRun]] = {}
    for run in runs:
        groups.setdefault(tuple(run.labels.values()), []).append(run)
    return list(groups.values())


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
    empty = [run for run in read if not run.summary.rounds]
    return runs, [f"{run.name} has no finished round. {run.summary.error or ''}".rstrip() for run in empty]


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
    info, summary = folder.info(), folder.summary()
    stages = info.stages_until(len(summary.rounds))
    files = dict.fromkeys(file for stage in stages for file in stage.code)
    code = {file: tuple(dict.fromkeys(stage.code[file] for stage in stages if file in stage.code)) for file in files}
    flat, latest = [flat_settings(stage.job) for stage in stages], flat_settings(info.job)
    changed = [setting for setting in differing(*flat) if setting not in _ENDINGS]
    settings = flat[-1] | {setting: latest.get(setting) for setting in _ENDINGS}
    for setting in changed:
        values = (_as_text(each.get(setting)) or "-" for each in flat)
        settings[setting] = ", then ".join(value for value, _ in itertools.groupby(values))
    if info.schedules_by_round and settings.get("train.schedule") in ("OneCycleLR", "CyclicLR"):
        settings["train.schedule_every"] = "round"  # Its run.json predates that setting, whose default is another.
    return ComparedRun(name, summary, settings, changed, code, _planning_ms(folder, summary))


class _PlanningTime(Struct):
    planning_ms: float


def _planning_ms(folder: RunFolder, summary: Summary) -> list[float]:
    try:
        return [read_record(folder.round_file(each.round), _PlanningTime).planning_ms for each in summary.rounds]
    except InputError:
        return []


def _label_by_code(runs: Sequence[ComparedRun]) -> None:
    """The same settings with an edited file are another experiment."""
    for file in dict.fromkeys(file for run in runs for file in run.code):
        versions = list(dict.fromkeys(digest for run in runs for digest in run.code.get(file, ())))
        if len(versions) > 1:
            for run in runs:
                own = (f"version {versions.index(digest) + 1}" for digest in run.code.get(file, ()))
                run.labels[file] = ", then ".join(own)


def _label_by_settings(runs: Sequence[ComparedRun], skipped: tuple[str, ...]) -> None:
    """By whatever differs among runs that would share a row, and whatever was changed within a run."""
    names = [name for group in _grouped(runs) for name in differing(*(run.settings for run in group))]
    names += [name for run in runs for name in run.changed_settings]
    for name in dict.fromkeys(name for name in names if not name.startswith(skipped)):
        for run in runs:
            run.labels[name] = _as_text(run.settings.get(name))


def _label_by_data(runs: Sequence[ComparedRun]) -> None:
    """A run whose data was changed on the way is like no other."""
    for label, changes in (
        ("other test data", has_other_test_data),
        ("other training data", lambda each: bool(each.new_data)),
    ):
        firsts = [next((each.round for each in run.summary.rounds if changes(each)), None) for run in runs]
        if any(firsts):
            for run, first in zip(runs, firsts, strict=True):
                run.labels[label] = f"from round {first}" if first else ""


def _label_by_length(runs: Sequence[ComparedRun]) -> None:
    """Runs of different lengths get rows of their own. One that stopped early counts as the next length above it."""
    lengths: dict[str, int] = {}
    is_mixed = False
    for group in _grouped(runs):
        used_up = {len(run.summary.rounds) for run in group if len(run.summary.rounds) >= run.settings[_ROUNDS]}
        limit = max(run.settings[_ROUNDS] for run in group)
        own = {run.name: min((n for n in used_up if n >= len(run.summary.rounds)), default=limit) for run in group}
        is_mixed |= len(set(own.values())) > 1
        lengths |= own
    for run in runs if is_mixed else ():
        run.labels[_ROUNDS] = str(lengths[run.name])


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)
