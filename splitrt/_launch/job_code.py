"""What a device needs of a job: some of its folder's files, and the installed packages that it names."""

import ast
import functools
import os
import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from splitrt._errors import InputError
from splitrt._job.code import STOCK_MODULES
from splitrt._job.imports import reached_files
from splitrt._job.modules import is_users
from splitrt._job.references import references
from splitrt._job.settings import Job
from splitrt._launch.hosts import Host, Hosts
from splitrt._units import format_bytes

_MOST_BYTES = 64 << 20
ZOOS = {"torchvision", "timm"}
_LIBRARIES = ZOOS | {"torch", "splitrt"}
_OPTIONAL = ZOOS | {"torchmetrics"}
_ROLES = ("client", "helper")
#: Code that may load a file which none of its import statements names.
_LOADS_BY_NAME = re.compile(rb"""sys\.path|import_module|__import__|pkgutil|runpy|\.py["']""")
_IMPORTS_TORCHVISION = re.compile(rb"^(import|from) torchvision\b", re.MULTILINE)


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


def zoos_to_preload(job: Job) -> set[str]:
    """The zoo that `model.build` names, and torchvision if the devices' files import it.

    Those files may set variables that other libraries read as they are imported.
    """
    zoos = ZOOS & {job.model.build.partition(":")[0]}
    with suppress(OSError):  # Whoever loads the file says so.
        if any(_IMPORTS_TORCHVISION.search(file.read_bytes()) for file in _imported(job, _sources(job))):
            zoos.add("torchvision")
    return zoos


def files_by_host(job: Job, hosts: Hosts) -> dict[Host, dict[str, bytes]]:
    for_roles = functools.cache(functools.partial(files_to_copy, job, hosts.files))
    return {host: for_roles(frozenset(each.role for each in devices)) for host, devices in hosts.by_host().items()}


def files_to_copy(job: Job, patterns: Sequence[str], roles: Collection[str] = _ROLES) -> dict[str, bytes]:
    """The code that these roles load, and whatever the patterns match, by their paths in the job's folder."""
    for source in _sources(job):
        if source.endswith(".py") and not _stays_inside(source):
            raise InputError(f"{job.file}: devices get only the job's own folder. Move {source} into it.")
    job = replace(job, file=job.folder.resolve() / job.file.name)
    coordinators = _imported(job, _sources(job, ["coordinator"])) - _imported(job, _sources(job))
    coordinators |= {job.file, job.folder / (job.model.weights or job.file)}
    found = _code_for(job, roles, coordinators)
    for pattern in patterns:
        matches = list(job.folder.glob(pattern)) if Path(pattern).parts and _stays_inside(pattern) else []
        if not matches:
            raise InputError(f"The hosts file's files = [{pattern!r}] matches nothing inside {job.folder}. Correct it.")
        for match in matches:
            for path in (match, *match.rglob("*")):
                is_withheld = path in coordinators or _is_private(path.relative_to(job.folder), job.folder)
                if not _is_secret(path) and (path == job.folder / pattern or not is_withheld):
                    found.add(path)
    files = {path.relative_to(job.folder).as_posix(): path for path in sorted(found) if path.is_file()}
    if (size_bytes := sum(path.stat().st_size for path in files.values())) > _MOST_BYTES:
        raise InputError(
            f"The files to copy from {job.folder} take {format_bytes(size_bytes)}, and the limit is "
            f"{format_bytes(_MOST_BYTES)}. Give the job a folder of its own, and put data on the clients beforehand."
        )
    return {name: _read(path) for name, path in files.items()}


def _sources(job: Job, roles: Collection[str] = _ROLES) -> set[str]:
    """The files and modules that the job names for these roles."""
    tables = job.model, job.data, job.train, job.plan, job.wire
    named = (pair for table in tables for pair in references(table).items())
    return {each.rpartition(":")[0] for setting, each in named if ":" in each and _loaded_by(job, setting) & {*roles}}


def _loaded_by(job: Job, setting: str) -> set[str]:
    if setting.startswith(("train.strategy", "train.schedule", "train.callbacks", "plan.planner", "data.test")):
        return {"coordinator"}
    if setting.startswith("train.metric") and not job.data.validate:
        return {"coordinator"}
    return {"client"} if setting.startswith("data.") else {*_ROLES}


def _code_for(job: Job, roles: Collection[str], withheld: set[Path]) -> set[Path]:
    """The files that these roles import. If one uses importlib or the like, also those whose names occur in them."""
    sources = _sources(job, roles)
    settings = repr([job.model.args, job.data.args, [client.name for client in job.clients]])
    while True:
        files = _imported(job, sources)
        loaders = [file for file in files if _LOADS_BY_NAME.search(_read(file))]
        if not loaders:
            return files
        words = {*re.findall(r"\w+", settings), *(word for file in files for word in _words(file))}
        # A package that loads by name usually loads its own modules, and "site_" may be the start of a name.
        words |= {file.parent.name for file in loaders if file.parent != job.folder}
        starts = tuple(word for word in words if word.endswith("_") and word.strip("_"))
        others = (file.relative_to(job.folder) for file in set(_python_files(job.folder)) - files - withheld)
        mentioned = {
            str(file) for file in others if words & {*file.parts[:-1], file.stem} or file.stem.startswith(starts)
        }
        if mentioned <= sources:
            return files
        sources |= mentioned


def _imported(job: Job, sources: Collection[str]) -> set[Path]:
    """The job's files that these sources are, and those that they import: the ones that devices' digests cover."""
    return reached_files(sources, job.folder, lambda path: is_users(path, job.folder))


def _words(file: Path) -> Iterator[str]:
    """Those in its strings and its imports."""
    with suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(_read(file))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                yield from re.findall(r"\w+", ast.unparse(node))
            elif isinstance(node, ast.Constant) and isinstance(node.value, str) and " " not in node.value:
                yield from re.findall(r"\w+", node.value)


def _read(file: Path) -> bytes:
    try:
        return file.read_bytes()
    except OSError as error:
        raise InputError(f"{file} cannot be read, to be copied: {error.strerror}.") from None


def _is_in_folder(job: Job, module: str) -> bool:
    return (job.folder / module).exists() or (job.folder / f"{module}.py").exists()


def _top_modules(job: Job) -> set[str]:
    return {source.partition(":")[0].partition(".")[0] for source in _sources(job) if not source.endswith(".py")}


def _stays_inside(path: str) -> bool:
    return not Path(path).is_absolute() and ".." not in Path(path).parts


def _is_private(path: Path, folder: Path) -> bool:
    """What a wide pattern leaves out: hidden files such as .env, an audit's samples, and a run's weights and logs."""
    in_run = any((folder / parent / "run.json").exists() for parent in path.parents[:-1])
    return (
        in_run or path.name == "audit.html" or any(part.startswith(".") or part == "__pycache__" for part in path.parts)
    )


def _is_secret(path: Path) -> bool:
    """A wide pattern must not hand a run's keys to every device."""
    beside_keys = (path.with_name(name) for name in ("run.json", "operator.ticket", ".keys.lock"))
    return path.suffix == ".ticket" or (path.name == "keys.json" and any(other.exists() for other in beside_keys))


def _python_files(folder: Path) -> Iterator[Path]:
    for parent, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not _is_foreign(Path(parent, name))]
        yield from (Path(parent, name) for name in names if name.endswith(".py") and not name.startswith("."))


def _is_foreign(folder: Path) -> bool:
    """Hidden, an environment of installed packages, or a run with its copy of the code."""
    marks = ("pyvenv.cfg", "conda-meta", "run.json")
    return folder.name.startswith(".") or any(os.path.lexists(folder / mark) for mark in marks)
