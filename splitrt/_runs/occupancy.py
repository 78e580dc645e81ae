"""Whether a run may have a folder. Nothing here imports torch, so the answer comes at once."""

from bisect import bisect
from pathlib import Path

from msgspec.structs import replace

from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.digest import code_digests, differences
from splitrt._job.settings import Job
from splitrt._runs.folder import RunFolder
from splitrt._runs.resume import SettingChange, changes, stored_settings
from splitrt._words import some

_MOST_LISTED = 30


def check_folder(folder: RunFolder, job: Job, resume: bool, from_round: int | None = None) -> None:
    """What `RunWriter` would refuse. It asks again once it holds the lock."""
    try:
        if folder.is_live():
            return  # Its coordinator may be just about to end, which the writer waits for.
        if not resume:
            require_free(folder)
            return
        require_run(folder)
        if from_round is None:
            require_model(folder)
        else:
            require_snapshot(folder, from_round)
        for change in changes(folder.info().job, stored_settings(job)) if folder.model_file.exists() else ():
            if not (change.steers or change.tames_divergence):
                raise cannot_resume(folder, change)
    except OSError:
        return  # The writer says why the folder cannot be used.


def require_free(folder: RunFolder) -> None:
    """A run that never finished a round holds nothing worth keeping."""
    if folder.model_file.exists() or (folder.info_file.exists() and folder.has_trained()):
        raise InputError(
            f"{folder.path} already holds a run. Continue it with --resume, or choose another folder with --out."
        )
    if not folder.info_file.exists():
        written = ("fleet.json", "privacy.json", "report.html", "trace.json", "rounds.csv", "checkpoints")
        own = (
            folder.best_file,
            folder.tasks_file,
            folder.problem_file,
            folder.adapter_folder,
            folder.best_adapter_folder,
            folder.code_folder,
        )
        for name in (*written, *(each.name for each in own)):
            if (folder.path / name).exists():
                raise InputError(f"The run would overwrite {folder.path / name}. Choose another folder with --out.")


def require_run(folder: RunFolder) -> None:
    if not folder.info_file.exists():
        raise InputError(f"{folder.path} holds no run to resume. Give that run's folder with --out, or drop --resume.")


def require_model(folder: RunFolder) -> None:
    if not folder.model_file.exists() and folder.has_trained():
        raise InputError(
            f"Cannot resume {folder.path}: {folder.model_file} is missing. Put it back, or start a new run with "
            "another --out."
        )


def snapshot_folder(folder: RunFolder, number: int) -> Path:
    return folder.path / "snapshots" / f"{number:04}"


def snapshot_rounds(folder: RunFolder) -> list[int]:
    names = (file.parent.name for file in folder.path.glob(f"snapshots/*/{folder.info_file.name}"))
    return sorted(int(name) for name in names if name.isdecimal())


def require_snapshot(folder: RunFolder, number: int) -> None:
    if number in (kept := snapshot_rounds(folder)):
        return
    if not kept:
        raise InputError(
            f"{folder.path} has no snapshot of round {number}, nor of any other. Set train.snapshot_every to keep "
            "some from now on, and resume without --from-round."
        )
    listed = list(map(str, kept))
    if len(kept) > _MOST_LISTED:
        place = min(max(0, bisect(kept, number) - _MOST_LISTED // 2), len(kept) - _MOST_LISTED)
        listed = [*listed[place : place + _MOST_LISTED], f"and others from {kept[0]} to {kept[-1]}"]
    raise InputError(
        f"{folder.path} has no snapshot of round {number}. Give --from-round one of these: {', '.join(listed)}."
    )


def require_same_code(folder: RunFolder, job: Job, earlier: dict[str, str]) -> None:
    """`earlier` has the run's digests. What only judges, watches or plans the training may be edited."""
    if job.fleet.allow_other_code or not earlier:
        return
    data, train = replace(job.data, test=None, validate=None), replace(job.train, callbacks=[], metrics={})
    if edited := differences(earlier, code_digests([job.model, data, train, job.wire], Code(job.folder, trusted=True))):
        raise InputError(
            f"Cannot resume {folder.path}: {some(edited)} was edited since it was trained. Undo the edit, or set "
            "fleet.allow_other_code = true to go on with it."
        )


def cannot_resume(folder: RunFolder, change: SettingChange) -> InputError:
    return InputError(
        f"Cannot resume {folder.path}: {change}. Set it back, or start a new run from its model with model.weights."
    )
