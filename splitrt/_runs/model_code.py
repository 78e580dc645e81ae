"""A run folder's copy of the files that build its model, so that the folder works without the job's."""

import ast
import contextlib
import functools
import os
import re
import sys
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

import msgspec
from msgspec import Struct

from splitrt._files import path_from, stored_path, write_atomic
from splitrt._job.code import Code
from splitrt._job.imports import reached_files
from splitrt._job.modules import is_users
from splitrt._job.objects import is_object
from splitrt._job.settings import Job
from splitrt._runs.checkpoints import writing
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import RUN_FORMAT, read_record
from splitrt._runs.secret_arguments import Secrets, is_credential, is_evident_secret

_INDEX = "index.json"
_CONFIGURATIONS = {".json", ".yaml", ".yml", ".toml", ".ini", ".cfg", ".txt"}
_MOST_CONFIGURATION_BYTES = 1 << 20
#: A name and its value, in any of those formats.
_ENTRY = re.compile(r"""(?<![\w-])([\w-]+)["']?[ \t]*[:=][ \t]*["']?([^\s"',]+)""")


class _Index(Struct):
    #: The folder that the copy stands for. It holds the other paths.
    origin: str
    job_folder: str
    files: list[str]
    #: `model.build`, as seen from the job's folder.
    build: str
    #: The working directory, if the code names a file by its path from there.
    working_folder: str | None = None
    format: int = RUN_FORMAT


@contextlib.contextmanager
def noting_reads() -> Iterator[set[Path]]:
    """Gives the files that Python code opens for reading meanwhile, by the paths that it uses."""
    noting = _noting()
    noting.append(set())
    try:
        yield noting[-1]
    finally:
        noting.pop()


@functools.cache
def _noting() -> list[set[Path]]:
    """A hook can never be removed, and a sweep has many runs in one process, so one serves them all."""
    noting: list[set[Path]] = []

    def note(event: str, arguments: tuple[Any, ...]) -> None:
        if noting and event == "open" and isinstance(arguments[0], str | Path) and "r" in (arguments[1] or ""):
            noting[-1].add(Path(arguments[0]))

    sys.addaudithook(note)  # A patched `open` would stay in the libraries that are imported meanwhile.
    return noting


class ModelCode:
    """The Python files that `model.build` reaches and the configurations that it has `read`, as they are now."""

    def __init__(self, job: Job, read: Collection[Path] = ()) -> None:
        code, self._folder = Code(job.folder, trusted=True), job.folder.resolve()
        source, _, name = job.model.build.rpartition(":")
        if source.endswith(".py"):
            source = os.path.relpath((self._folder / source).resolve(), self._folder)
        self._build = f"{source}:{name}"
        sources = [] if is_object(job.model.build) else [source]
        files = reached_files(sources, self._folder, lambda path: code.may_read(path.resolve()))
        # There are no files if it is an installed package's.
        homes = {self._folder, *(file.parent for file in files)} if files else set()
        places = {path: Path(os.path.normpath(path.absolute())) for path in read if path.suffix in _CONFIGURATIONS}
        own = {path: place for path, place in places.items() if _is_configuration(place, homes, job)}
        self._working = None if all(path.is_absolute() for path in own) else Path.cwd()
        self._copies = {file: copy for file in sorted([*files, *own.values()]) if (copy := _copy_of(file)) is not None}
        secrets = Secrets(job)
        if any(secrets.are_in_code(copy.decode(errors="replace")) for copy in self._copies.values()):
            self._copies = {}  # Code that compares an argument with that text would build another model without it.

    def save(self, run: RunFolder) -> None:
        """Only for this user: not every secret in a file can be told."""
        if not self._copies:
            return
        folders = [self._folder, *filter(None, [self._working])]
        origin = Path(os.path.commonpath([*folders, *self._copies]))
        files, working = list(map(stored_path, self._copies)), stored_path(self._working) if self._working else None
        index = _Index(stored_path(origin), stored_path(self._folder), files, self._build, working)
        with writing(run.code_folder):
            for folder in (*folders, *(file.parent for file in self._copies)):
                (run.code_folder / folder.relative_to(origin)).mkdir(parents=True, exist_ok=True)
            for file, content in self._copies.items():
                write_atomic(run.code_folder / file.relative_to(origin), content, private=True)
            write_atomic(run.code_folder / _INDEX, msgspec.json.encode(index))


def find_model_code(run: RunFolder) -> tuple[Path, str, Path | None] | None:
    """The folder to build the model in, `model.build` for it, and any working directory. None without a copy.

    It is the job's own while that has the very same files, since the code may need what the copy lacks.
    """
    if not (run.code_folder / _INDEX).exists():
        return None
    index = read_record(run.code_folder / _INDEX, _Index)

    def in_run(stored: str) -> Path:
        return run.code_folder.absolute() / path_from(stored).relative_to(path_from(index.origin))

    place: Callable[[str], Path] = in_run
    with contextlib.suppress(OSError):
        if all(_copy_of(path_from(file)) == in_run(file).read_bytes() for file in index.files):
            place = path_from
    return place(index.job_folder), index.build, place(index.working_folder) if index.working_folder else None


def _is_configuration(file: Path, homes: Collection[Path], job: Job) -> bool:
    """Never the job file, whose secrets the run folder hides."""
    is_own = any(is_users(file.resolve(), home) for home in homes) and file.resolve() != job.file.resolve()
    is_small = file.is_file() and file.stat().st_size <= _MOST_CONFIGURATION_BYTES
    return is_own and is_small and not is_credential(file.stem)


def _copy_of(file: Path) -> bytes | None:
    """Python without its evident secrets. A configuration that has one is not copied."""
    content = file.read_bytes()
    if file.suffix != ".py":
        text = content.decode(errors="replace")
        return None if any(is_evident_secret(*entry) for entry in [("", text), *_ENTRY.findall(text)]) else content
    try:
        tree = ast.parse(content)
    except (SyntaxError, ValueError):  # It cannot be imported, so nothing needs it.
        return None
    is_changed = False
    for name, node in _named_values(tree):
        if isinstance(node, ast.Constant) and isinstance(node.value, str) and is_evident_secret(name, node.value):
            node.value, is_changed = "<hidden>", True
    return ast.unparse(tree).encode() if is_changed else content


def _named_values(tree: ast.AST) -> Iterator[tuple[str, ast.AST | None]]:
    """Each node without a name, and again with any that the code gives it."""
    for node in ast.walk(tree):
        yield "", node
        match node:
            case ast.Assign(targets=[target, *_], value=value) | ast.AnnAssign(target=target, value=value):
                yield ast.unparse(target), value
            case ast.keyword(arg=str(name), value=value) | ast.Call(args=[ast.Constant(value=str(name)), value]):
                yield name, value  # The call is as in os.getenv("PASSWORD", "default").
            case ast.Dict(keys=keys, values=values):
                yield from ((ast.unparse(key), each) for key, each in zip(keys, values, strict=True) if key)
            case ast.arguments():
                names = [each.arg for each in (*node.posonlyargs, *node.args, *node.kwonlyargs)]
                yield from zip(reversed(names), reversed([*node.defaults, *node.kw_defaults]), strict=False)
