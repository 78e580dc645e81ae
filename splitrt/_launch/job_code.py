"""What a device needs of a job: the files of its folder, and the installed packages that it names."""

import os
from collections.abc import Iterator, Sequence
from pathlib import Path

from splitrt._errors import InputError
from splitrt._job.code import STOCK_MODULES
from splitrt._job.extensions import name_of
from splitrt._job.settings import Job
from splitrt._units import format_bytes

_MOST_BYTES = 64 << 20
ZOOS = {"torchvision", "timm"}
_LIBRARIES = ZOOS | {"torch", "splitrt"}
_OPTIONAL = ZOOS | {"torchmetrics"}


def packages_to_allow(job: Job) -> list[str]:
    """The packages for which a device needs --allow."""
    allowed = _top_modules(job) - _LIBRARIES
    for source in _sources(job) - set(STOCK_MODULES):
        library, _, inner = source.partition(".")
        # Of a large library only the very module is allowed, as the coordinator may then call anything in it.
        if library in _LIBRARIES and inner and not source.endswith(".py"):
            allowed.add(source)
    return sorted(name for name in allowed if not _is_in_folder(job, name))


def packages_to_install(job: Job) -> list[str]:
    """Those of splitrt's optional dependencies that the job names."""
    packages = sorted(_top_modules(job) & _OPTIONAL)
    if "splitrt.data:image_folder" in (job.data.load, job.data.validate):
        packages.append("pillow")
    return packages


def files_to_copy(job: Job, patterns: Sequence[str]) -> dict[str, bytes]:
    """The .py files under the job's folder and whatever the patterns match, by their paths in it."""
    for source in _sources(job):
        if source.endswith(".py") and not _stays_inside(source):
            raise InputError(f"{job.file}: devices get only the job's own folder. Move {source} into it.")
    found = list(_python_files(job.folder))
    for pattern in patterns:
        matches = list(job.folder.glob(pattern)) if Path(pattern).parts and _stays_inside(pattern) else []
        if not matches:
            raise InputError(f"The hosts file's files = [{pattern!r}] matches nothing inside {job.folder}. Correct it.")
        for match in matches:
            found += [path for path in (match, *match.rglob("*")) if not _is_secret(path)]
    files = {path.relative_to(job.folder).as_posix(): path for path in sorted(found) if path.is_file()}
    if (size_bytes := sum(path.stat().st_size for path in files.values())) > _MOST_BYTES:
        raise InputError(
            f"The files to copy from {job.folder} take {format_bytes(size_bytes)}, and the limit is "
            f"{format_bytes(_MOST_BYTES)}. Give the job a folder of its own, and put data on the clients beforehand."
        )
    try:
        return {name: path.read_bytes() for name, path in files.items()}
    except OSError as error:
        raise InputError(f"{error.filename} cannot be read, to be copied: {error.strerror}.") from None


def _sources(job: Job) -> set[str]:
    """The files and modules that devices load. The strategy, planner, callbacks and test data are the coordinator's."""
    model, data, train = job.model, job.data, job.train
    references = [model.build, model.blocks, data.load, data.validate, data.collate]
    references += [train.step, train.loss, train.metric, *train.metrics.values()]
    references += [name_of(named) for named in (train.gradient_rule, job.wire.codec) if named]
    return {reference.rpartition(":")[0] for reference in references if reference and ":" in reference}


def _is_in_folder(job: Job, module: str) -> bool:
    return (job.folder / module).exists() or (job.folder / f"{module}.py").exists()


def _top_modules(job: Job) -> set[str]:
    return {source.partition(":")[0].partition(".")[0] for source in _sources(job) if not source.endswith(".py")}


def _stays_inside(path: str) -> bool:
    return not Path(path).is_absolute() and ".." not in Path(path).parts


def _is_secret(path: Path) -> bool:
    """A wide pattern must not hand a run's keys to every device."""
    beside_keys = (path.with_name(name) for name in ("run.json", "operator.ticket", ".keys.lock"))
    return path.suffix == ".ticket" or (path.name == "keys.json" and any(other.exists() for other in beside_keys))


def _python_files(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not _is_foreign(Path(parent, name))]
        yield from (Path(parent, name) for name in names if name.endswith(".py") and not name.startswith("."))


def _is_foreign(folder: Path) -> bool:
    """Hidden, or an environment of installed packages."""
    marks = ("pyvenv.cfg", "conda-meta")
    return folder.name.startswith(".") or any(os.path.lexists(folder / mark) for mark in marks)
