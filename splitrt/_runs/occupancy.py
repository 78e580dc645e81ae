"""Whether a run may have a folder. Nothing here imports torch, so the answer comes at once."""

from splitrt._errors import InputError
from splitrt._job.settings import Job
from splitrt._runs.folder import RunFolder
from splitrt._runs.resume import SettingChange, changes, stored_settings


def check_folder(folder: RunFolder, job: Job, resume: bool) -> None:
    """What `RunWriter` would refuse. It asks again once it holds the lock."""
    try:
        if folder.is_live():
            return  # Its coordinator may be just about to end, which the writer waits for.
        if not resume:
            require_free(folder)
            return
        require_run(folder)
        for change in changes(folder.info().job, stored_settings(job)) if folder.model_file.exists() else ():
            if not change.tames_divergence:
                raise cannot_resume(folder, change)
    except OSError:
        return  # The writer says why the folder cannot be used.


def require_free(folder: RunFolder) -> None:
    """A run that never finished a round holds nothing worth keeping."""
    has_model = folder.model_file.exists()
    earlier = folder.summary() if folder.summary_file.exists() and not has_model else None
    if has_model or (earlier and earlier.rounds and earlier.status != "failed"):
        raise InputError(
            f"{folder.path} already holds a run. Continue it with --resume, or choose another folder with --out."
        )
    if not folder.info_file.exists():
        written = ("fleet.json", "privacy.json", "report.html", "trace.json", "rounds.csv", "checkpoints")
        for name in (*written, folder.best_file.name):
            if (folder.path / name).exists():
                raise InputError(f"The run would overwrite {folder.path / name}. Choose another folder with --out.")


def require_run(folder: RunFolder) -> None:
    if not folder.info_file.exists():
        raise InputError(f"{folder.path} holds no run to resume. Give that run's folder with --out, or drop --resume.")


def cannot_resume(folder: RunFolder, change: SettingChange) -> InputError:
    return InputError(
        f"Cannot resume {folder.path}: {change}. Set it back, or start a new run from its model with model.weights."
    )
