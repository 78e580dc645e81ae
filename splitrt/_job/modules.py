"""Importing a user's files: once in each run, from their source, and able to import their siblings."""

import contextlib
import hashlib
import importlib.util
import linecache
import os
import sys
from collections.abc import Iterable, Iterator
from importlib import machinery
from pathlib import Path
from types import CodeType, ModuleType

PACKAGE = Path(__file__).resolve().parents[1]
INSTALLED = {"site-packages", "dist-packages"}
#: The start of the name of a file that cannot be imported under its own.
_UNNAMED = "_job_file_"

_folders: set[Path] = set()
_added_to_path: set[str] = set()
_modules: dict[Path, ModuleType] = {}


class _SourceLoader(machinery.SourceFileLoader):
    """Passes over cached bytecode, which Python takes for fresh after an edit that keeps the size and the second."""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


def _find_in_job_folder(entry: str) -> machinery.FileFinder:
    """A path hook, which gives the job's folders and their packages the loader above."""
    if not _is_job_folder(entry):
        raise ImportError("not a folder of the job")
    return machinery.FileFinder(
        entry,
        (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES),
        (_SourceLoader, machinery.SOURCE_SUFFIXES),
        (machinery.SourcelessFileLoader, machinery.BYTECODE_SUFFIXES),
    )


def _is_job_folder(entry: str) -> bool:
    path = Path(entry).resolve()
    return any(is_users(path, folder) for folder in _folders) and path.is_dir()


def is_users(path: Path, folder: Path) -> bool:
    """Whether a resolved path is the user's own. A virtual environment or a checkout of splitrt in a folder is not."""
    if not path.is_relative_to(folder):
        return False
    if path.is_relative_to(PACKAGE) and not folder.is_relative_to(PACKAGE / "_demo"):
        return False
    libraries = [Path(prefix).resolve() / "lib" for prefix in (sys.prefix, sys.base_prefix)]
    if any(path.is_relative_to(library) and library.is_relative_to(folder) for library in libraries):
        return False
    return not any(part.startswith(".") or part in INSTALLED for part in path.relative_to(folder).parts)


def forget_job_code(folder: Path | None = None) -> None:
    """Make the next import read the files again: those of earlier jobs, and those in `folder`, whoever loaded them."""
    folders = _folders | ({folder.resolve()} if folder else set())
    loaded = _loaded_from(folders)
    # A compiled extension cannot be loaded twice, so its package must stay whole.
    compiled = {
        name.partition(".")[0]
        for name, path in loaded.items()
        if path.name.endswith(tuple(machinery.EXTENSION_SUFFIXES))
    }
    for name in list(sys.modules):
        if name.startswith(_UNNAMED) or (name in loaded and name.partition(".")[0] not in compiled):
            del sys.modules[name]
    sys.path[:] = [entry for entry in sys.path if entry not in _added_to_path]
    _added_to_path.clear()
    _folders.clear()
    _modules.clear()
    for file, entry in list(linecache.cache.items()):
        # A notebook keeps the source of its cells there, with no time of change, and it is nowhere else.
        if len(entry) == 1 or entry[1] is not None:
            del linecache.cache[file]


@contextlib.contextmanager
def fresh_job_code(folder: Path) -> Iterator[None]:
    """Inside, the folder's files are read again. Afterwards, those that were imported before are as they were.

    So are those that the caller itself had imported from an earlier job's folder, which is often the working one.
    """
    earlier = _loaded_from(_folders)
    callers = {name.partition(".")[0] for name in earlier if _is_callers(sys.modules[name])}
    kept = [*_loaded_from([folder.resolve()]), *(name for name in earlier if name.partition(".")[0] in callers)]
    before = {name: sys.modules[name] for name in kept}
    forget_job_code(folder)
    try:
        yield
    finally:
        sys.modules.update(before)


def _is_callers(module: ModuleType) -> bool:
    return source_file(module) is not None and not isinstance(getattr(module, "__loader__", None), _SourceLoader)


def loaded_files(folders: Iterable[Path]) -> list[Path]:
    """The Python files that this process has imported from these folders."""
    return [path for path in _loaded_from(folders).values() if path.suffix == ".py"]


def _loaded_from(folders: Iterable[Path]) -> dict[str, Path]:
    """By name, the place of each module that was found by searching one of these folders."""
    found = {}
    for folder in folders:
        tops = _top_names(folder) - {"__main__"}
        for name, module in list(sys.modules.items()):
            top = name.partition(".")[0]
            if top not in tops:
                continue
            # A package without __init__.py has no file.
            place = getattr(module, "__file__", None) or next(iter(_search_path(module)), None)
            path = Path(place).parent.resolve() / Path(place).name if isinstance(place, str) else None
            if path and is_users(path, folder) and path.relative_to(folder).parts[0].partition(".")[0] == top:
                found[name] = path
    return found


def _top_names(folder: Path) -> set[str]:
    try:
        return {entry.name.partition(".")[0] for entry in folder.iterdir()}
    except OSError:
        return set()


def _search_path(module: ModuleType) -> list[str]:
    try:
        return list(getattr(module, "__path__", ()))
    except KeyError:  # Its parent package is gone.
        return []


def source_file(module: ModuleType | None) -> Path | None:
    file = getattr(module, "__file__", None)
    return Path(file).resolve() if isinstance(file, str) else None


def make_importable(folder: Path) -> None:
    """Put the folder before installed packages, but after the standard library, which torch imports lazily."""
    if folder not in _folders and folder.is_dir():
        # A process that loads two jobs must not hand the second one the first one's net.py.
        names = _top_names(folder)
        for name in _loaded_from(_folders):
            if name.partition(".")[0] in names:
                del sys.modules[name]
        _folders.add(folder)
        if _find_in_job_folder not in sys.path_hooks:
            sys.path_hooks.insert(0, _find_in_job_folder)
        for entry in list(sys.path_importer_cache):
            if Path(entry).resolve().is_relative_to(folder):
                del sys.path_importer_cache[entry]
    if str(folder) not in sys.path:
        library = Path(os.__file__).parent
        standard = [index for index, entry in enumerate(sys.path) if Path(entry) in (library, library / "lib-dynload")]
        sys.path.insert(max(standard, default=-1) + 1, str(folder))
        _added_to_path.add(str(folder))
    importlib.invalidate_caches()


def import_file(file: Path) -> ModuleType:
    """The module in a resolved path."""
    if file not in _modules:
        make_importable(file.parent)
        name = _import_name(file)
        _modules[file] = importlib.import_module(name) if name else _execute(file)
    return _modules[file]


def _import_name(file: Path) -> str | None:
    """The name under which the user's other files import this one, if they can."""
    if not file.stem.isidentifier():
        return None
    if file.stem in sys.modules:
        return file.stem if source_file(sys.modules[file.stem]) == file else None
    spec = importlib.util.find_spec(file.stem)
    return file.stem if spec and spec.origin and Path(spec.origin).resolve() == file else None


def _execute(file: Path) -> ModuleType:
    name = f"{_UNNAMED}{hashlib.sha256(os.fsencode(file)).hexdigest()[:12]}"
    spec = importlib.util.spec_from_file_location(name, file, loader=_SourceLoader(name, str(file)))
    if spec is None or spec.loader is None:
        raise ImportError(f"{file} is not a Python file")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module
