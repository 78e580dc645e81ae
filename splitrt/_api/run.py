"""Running a job from Python."""

import contextlib
import os
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from splitrt._errors import InputError
from splitrt._platform import require_unix
from splitrt._runs.records import Round
from splitrt._runs.snapshot import GivenModel, Run, read_run, remember_model
from splitrt._words import some
from splitrt.callbacks import Callback

if TYPE_CHECKING:
    from splitrt._api.python_job import PythonJob
    from splitrt._coordinator.reporting.watcher import Watcher
    from splitrt._launch.isolated import RunRequest


def run(
    job: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    *,
    model: Any = None,
    data: Any = None,
    test: Any = None,
    step: Callable[[Any, Any], Any] | None = None,
    settings: Mapping[str, Any] | Sequence[str] = (),
    callbacks: Iterable[Callback | Callable[[Round], object]] = (),
    progress: bool | None = None,
    out: str | os.PathLike[str] | None = None,
    resume: bool = False,
    from_round: int | None = None,
    device: str = "auto",
    keys: str | os.PathLike[str] | None = None,
) -> Run:
    """Train a job, with its whole fleet on this machine or on the standing fleet whose folder is `keys`.

    `job` is a job file, or a dict with the same tables. `settings` changes it: {"train.rounds": 5}, or a list of what
    `--set` takes. In a local run, a setting that names code may hold the object itself, and four have arguments:

    model: an nn.Module, which is copied and left as it is, or a function that builds one.
    data: a list or a dict of datasets, one for each client; or one dataset, for `data.partition` to divide.
    test: the dataset that each round's model is evaluated on.
    step: `step(model, batch)` gives the loss, or (loss, scores, targets). The default is cross-entropy on pairs.

    With `resume`, `from_round` goes on from the snapshot of that round, and sets the later rounds aside.
    `callbacks` run in this process. `progress` is printed by default in a notebook or at a prompt, but not in a script.
    Raises InputError for bad input or a fleet that cannot fit, and RunError if the run fails.
    """
    require_unix("Training")
    from splitrt._api.progress import Progress, as_callbacks, is_interactive, with_callbacks
    from splitrt._api.python_job import PythonJob
    from splitrt._coordinator.reporting.watcher import Watcher
    from splitrt._launch.isolated import RunRequest
    from splitrt._runs.places import choose_folder, remove_if_empty

    given = PythonJob(job, {"model.build": model, "data.load": data, "data.test": test, "train.step": step}, settings)
    own_callbacks = as_callbacks(callbacks)
    if keys is not None and given.objects:
        raise InputError(
            f"A standing fleet loads only its own files, so it cannot be given {some(list(given.objects))}. "
            'Put the code in a file that the devices have, and name it, as in "net.py:build".'
        )
    if keys is not None and device != "auto":
        raise InputError("The devices of a standing fleet have their own --device. Remove device.")

    with contextlib.ExitStack() as stack:
        objects = _pickled(given, stack)
        folder = choose_folder(given.job.file, None if out is None else Path(out), resume, from_round)
        if out is None:
            stack.callback(remove_if_empty, folder)
        request = RunRequest(
            job=given.job,
            out=folder,
            resume=resume,
            from_round=from_round,
            device=device,
            keys=None if keys is None else Path(keys),
        )
        watcher = Watcher()
        if is_interactive() if progress is None else progress:
            watcher = stack.enter_context(contextlib.closing(Progress(given.job.train.rounds)))
        _carry_out(request, with_callbacks(watcher, own_callbacks), objects, here=given.has_file and not objects)
    built = given.job.model
    return remember_model(read_run(folder), GivenModel(given.objects.get(built.build), built.args))


def _pickled(given: "PythonJob", stack: contextlib.ExitStack) -> Path | None:
    """The folder with the job's objects, which only this user can read, and which lasts as long as the stack."""
    if not given.objects:
        return None
    from splitrt._api.pickling import pickle_objects

    folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="splitrt-", ignore_cleanup_errors=True)))
    pickle_objects(given.job, given.objects, folder)
    return folder


def _carry_out(request: "RunRequest", watcher: "Watcher", objects: Path | None, *, here: bool) -> None:
    """A plain job file is coordinated `here`, where the classes that it names may share state with the caller."""
    from splitrt._launch.isolated import run_isolated

    if not here:
        return run_isolated(request, watcher, objects)
    from splitrt._runs.caller_state import caller_undisturbed

    with caller_undisturbed(request.job.folder):
        request.carry_out(watcher)
