"""Importing a user's files: once each, and able to import their siblings."""

import hashlib
import importlib.util
import os
import sys
from pathlib import Path
from types import ModuleType

_folders: set[Path] = set()
_modules: dict[Path, ModuleType] = {}


def source_file(module: ModuleType | None) -> Path | None:
    file = getattr(module, "__file__", None)
    return Path(file).resolve() if isinstance(file, str) else None


def make_importable(folder: Path) -> None:
    """Put the folder before installed packages, but after the standard library, which torch imports lazily."""
    if folder not in _folders and folder.is_dir():
        # A process that loads two jobs must not hand the second one the first one's net.py.
        names = {entry.stem for entry in folder.iterdir()}
        for name, module in list(sys.modules.items()):
            top = name.partition(".")[0]
            file = source_file(module) if top in names else None
            if file and any(file == old / f"{top}.py" or file.is_relative_to(old / top) for old in _folders):
                del sys.modules[name]
        _folders.add(folder)
    if str(folder) not in sys.path:
        library = Path(os.__file__).parent
        standard = [index for index, entry in enumerate(sys.path) if Path(entry) in (library, library / "lib-dynload")]
        sys.path.insert(max(standard, default=-1) + 1, str(folder))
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
    name = f"_job_file_{hashlib.sha256(os.fsencode(file)).hexdigest()[:12]}"
    spec = importlib.util.spec_from_file_location(name, file)
    if spec is None or spec.loader is None:
        raise ImportError(f"{file} is not a Python file")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module
