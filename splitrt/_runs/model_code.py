"""A run folder's copy of the files that build its model, so that the folder works without the job's."""

import contextlib
import os
from pathlib import Path

import msgspec
from msgspec import Struct

from splitrt._files import path_from, stored_path, write_atomic
from splitrt._job.code import Code
from splitrt._job.imports import reached_files
from splitrt._job.objects import is_object
from splitrt._job.settings import Job
from splitrt._runs.checkpoints import writing
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import RUN_FORMAT, read_record

_INDEX = "index.json"


class _Index(Struct):
    #: The folder that the copy stands for. It holds the other two paths.
    origin: str
    job_folder: str
    files: list[str]
    #: `model.build`, as seen from the job's folder.
    build: str
    format: int = RUN_FORMAT


def save_model_code(run: RunFolder, job: Job) -> None:
    """Only the Python files that `model.build` reaches, and only for this user: code can hold secrets too."""
    if is_object(job.model.build):
        return
    code, folder = Code(job.folder, trusted=True), job.folder.resolve()
    source, _, name = job.model.build.rpartition(":")
    if source.endswith(".py"):
        source = os.path.relpath((folder / source).resolve(), folder)
    files = sorted(reached_files([source], folder, lambda path: code.may_read(path.resolve())))
    if not files:  # It is an installed package's.
        return
    origin = Path(os.path.commonpath([folder, *files]))
    index = _Index(stored_path(origin), stored_path(folder), list(map(stored_path, files)), f"{source}:{name}")
    with writing(run.code_folder):
        (run.code_folder / folder.relative_to(origin)).mkdir(parents=True, exist_ok=True)
        for file in files:
            copy = run.code_folder / file.relative_to(origin)
            copy.parent.mkdir(parents=True, exist_ok=True)
            write_atomic(copy, file.read_bytes(), private=True)
        write_atomic(run.code_folder / _INDEX, msgspec.json.encode(index))


def find_model_code(run: RunFolder) -> tuple[Path, str] | None:
    """The folder to build the model in, and `model.build` for it. None if the run has no copy.

    It is the job's own while that has the very same code, since the code may read other files there.
    """
    if not (run.code_folder / _INDEX).exists():
        return None
    index = read_record(run.code_folder / _INDEX, _Index)

    def copy_of(stored: str) -> Path:
        return run.code_folder.absolute() / path_from(stored).relative_to(path_from(index.origin))

    with contextlib.suppress(OSError):
        if all(path_from(file).read_bytes() == copy_of(file).read_bytes() for file in index.files):
            return path_from(index.job_folder), index.build
    return copy_of(index.job_folder), index.build
