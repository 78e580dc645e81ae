"""From a reference such as "net.py:build" to the function, within what this device's owner allows."""

import functools
import importlib
import importlib.util
import inspect
import sys
import traceback
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

from splitrt._errors import InputError
from splitrt._job.modules import INSTALLED, PACKAGE, import_file, is_users, make_importable, source_file
from splitrt._job.objects import is_object, load_object
from splitrt._words import did_you_mean

_READERS = "splitrt.data"
_MODELS = "torchvision.models"
STOCK_MODULES = (_READERS, _MODELS, "torch.nn", "torch.nn.functional")
#: The parts of torchmetrics that only compute. Others fetch models, so the job's own code must make those.
_METRIC_MODULES = tuple(
    f"torchmetrics{style}.{field}"
    for style in ("", ".functional")
    for field in ("classification", "regression", "segmentation", "text.perplexity", "image.psnr", "image.ssim")
)


class Code:
    """The places that a job's functions may come from.

    A device gets its references over the network, so unless `trusted` it loads only what is defined in `folder` or
    under `packages`, and the few library functions that `_is_stock` lists.
    """

    def __init__(self, folder: Path | None, packages: Sequence[str] = (), trusted: bool = False) -> None:
        self.folder = None if folder is None else Path(folder).resolve()
        self.packages = tuple(packages)
        self.trusted = trusted

    def resolve(self, reference: str, setting: str) -> Any:
        """The function or class that `reference` names. `setting` is where the job names it, such as "data.load"."""
        source, _, attribute = reference.rpartition(":")
        try:
            if self.trusted and is_object(reference):
                return _unpickle(reference)
            if not source or not _is_dotted_name(attribute):
                raise InputError('write it as "file.py:function" or "package.module:function".')
            module = self._import(source, setting)
            first, dot, _ = attribute.partition(".")
            # Only a class is looked into: merely asking a module for an attribute can import more.
            may_look = self.trusted or not dot or inspect.isclass(_attribute(module, source, first))
            found = _attribute(module, source, attribute) if may_look else None
            if may_look and not callable(found):
                raise InputError(f"{attribute} is of type {type(found).__name__}. Name a function or a class.")
            if not self.trusted and not (may_look and self._may_call(found, attribute, module, setting)):
                raise InputError(
                    f"{attribute} is not defined in this device's --code folder or --allow packages. "
                    "Wrap it in a function of your own there."
                )
        except InputError as error:
            raise InputError(f"{setting} = {reference!r}: {error}") from error.__cause__
        return found

    def _import(self, source: str, setting: str) -> ModuleType:
        try:
            if self.folder is not None:
                make_importable(self.folder)
            if source.endswith(".py"):
                return import_file(self._find_file(source))
            if not (_is_metric_setting(setting) and _is_above_metrics(source)):
                self._check_module(source)
            return importlib.import_module(source)
        except InputError:
            raise
        except ModuleNotFoundError as error:
            raise InputError(f"{describe_failure(error)}. Install it on this device, or correct the name.") from error
        except (Exception, SystemExit) as error:
            raise InputError(f"importing {source} raised {describe_failure(error)}") from error

    def _find_file(self, source: str) -> Path:
        if self.folder is None and not self.trusted:
            raise InputError(f"this device has no code folder. Copy {source} to it, and start it with --code DIR.")
        folder = self.folder or Path.cwd()
        outside = InputError(f"{source} is outside this device's --code folder, {folder}. Move it there.")
        if not self.trusted and (Path(source).is_absolute() or ".." in Path(source).parts):
            raise outside
        file = (folder / source).resolve()
        if not self.trusted and not self._holds(file):
            raise outside
        if not file.is_file():
            raise InputError(missing_file(source, folder))
        return file

    def _check_module(self, name: str) -> None:
        """Refuse a module before it or any package above it is imported."""
        if not _is_dotted_name(name):
            raise InputError(f"{name} is neither a .py file nor a module's name.")
        if self.trusted or name in STOCK_MODULES:
            return
        if "__main__" in name.split(".") or not (self._allows(name) or self._holds_module(name)):
            raise InputError(
                f"this device may not import {name}. Put it in the --code folder, "
                f"or start the device with --allow {name.partition('.')[0]}."
            )

    def _allows(self, module: str) -> bool:
        return any(f"{module}.".startswith(f"{package}.") for package in self.packages)

    def _holds(self, path: Path | None) -> bool:
        return path is not None and self.folder is not None and is_users(path.resolve(), self.folder)

    def may_read(self, file: Path) -> bool:
        """Whether this is a file of the user's that this device would load."""
        return self._holds(file) or (self.trusted and not file.is_relative_to(PACKAGE))

    def _holds_module(self, name: str) -> bool:
        parts = name.split(".")
        if self.folder is None or parts[0] == "__main__":
            return False
        top = importlib.util.find_spec(parts[0])  # Without a dot, this imports nothing.
        if top is None or not (top.has_location or top.submodule_search_locations):
            return False
        places = [Path(place) for place in top.submodule_search_locations or [str(top.origin)]]
        for depth in range(1, len(parts) + 1):
            path = self.folder.joinpath(*parts[:depth])
            places += [path / "__init__.py", path.with_suffix(".py")]
        return all(self._holds(place) for place in places)

    def _may_call(self, found: Any, attribute: str, module: ModuleType, setting: str) -> bool:
        if ".__" in f".{attribute}":
            return False
        while isinstance(found, functools.partial):
            found = found.func
        if _is_stock(found, setting):
            return True
        found = inspect.unwrap(found)
        definition = found if inspect.isroutine(found) or inspect.isclass(found) else type(found)
        home = getattr(definition, "__module__", None) or ""
        if self._holds(source_file(module)) and _is_made_for(setting, found, definition):
            return True
        return self._allows(home) or self._holds(
            source_file(module if home == module.__name__ else sys.modules.get(home))
        )


def missing_file(source: str, folder: Path) -> str:
    file = folder / source
    near = did_you_mean(file.name, (other.name for other in file.parent.glob("*.py")))
    return f"there is no {source} in {folder}.{near or ' Copy it there, or correct the name.'}"


def _unpickle(reference: str) -> Any:
    try:
        return load_object(reference)
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"its copy cannot be loaded in a process of the run: {describe_failure(error)}. "
            "Give a function that makes it."
        ) from error


def is_reader(function: Any) -> bool:
    """Whether this is one of the readers in `splitrt.data`."""
    while isinstance(function, functools.partial):
        function = function.func
    readers = sys.modules.get(_READERS)
    return readers is not None and any(function is getattr(readers, name) for name in readers.__all__)


def _is_stock(found: Any, setting: str) -> bool:
    """Library code that any device runs, each kind for its own settings: model.args could hand a reader a path."""
    if setting.startswith("data."):
        return setting != "data.collate" and is_reader(found)
    home = f"{getattr(found, '__module__', '')}."
    if _is_metric_setting(setting) and home.startswith(tuple(f"{module}." for module in _METRIC_MODULES)):
        return True
    if "torch" not in sys.modules:
        return False
    torch, name = sys.modules["torch"], getattr(found, "__name__", "")
    kind = found if inspect.isclass(found) else type(found)
    if issubclass(kind, torch.nn.Module):
        return f"{kind.__module__}.".startswith(("torch.nn.modules.", f"{_MODELS}.", "timm.models."))
    if setting.startswith("train."):
        is_loss = name.endswith("_loss") or "cross_entropy" in name or name == "kl_div"
        return is_loss and found is getattr(torch.nn.functional, name, None)
    models = sys.modules.get(_MODELS)
    return models is not None and name in models.list_models() and found is models.get_model_builder(name)


def _is_made_for(setting: str, found: Any, definition: Any) -> bool:
    """A library's collator or metric object that the user's own file holds, named for just that purpose."""
    if setting == "data.collate":
        return "collat" in getattr(definition, "__name__", "").lower()
    is_torchmetrics = any(kind.__module__.startswith("torchmetrics.") for kind in type(found).__mro__)
    return _is_metric_setting(setting) and is_torchmetrics


def _is_metric_setting(setting: str) -> bool:
    return setting == "train.metric" or setting.startswith("train.metrics.")


def _is_above_metrics(name: str) -> bool:
    """Whether this is one of the stock metric modules, or a package that holds one."""
    return any(f"{module}.".startswith(f"{name}.") for module in _METRIC_MODULES)


def _is_dotted_name(text: str) -> bool:
    return all(part.isidentifier() for part in text.split("."))


def _attribute(module: ModuleType, source: str, attribute: str) -> Any:
    found: Any = module
    for name in attribute.split("."):
        if not hasattr(found, name):
            public = (other for other in dir(found) if not other.startswith("_"))
            raise InputError(f"{source} has no {attribute}.{did_you_mean(name, public)}")
        found = getattr(found, name)
    return found


def describe_failure(error: BaseException) -> str:
    """An exception in one line, with the last line of the user's own code that it passed through."""
    text = str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
    library = Path(inspect.__file__).parent
    for frame, line in reversed(list(traceback.walk_tb(error.__traceback__))):
        file = Path(frame.f_code.co_filename)
        if frame.f_globals.get("__name__") == "__main__" and not file.is_file():
            return f"{text} (in {frame.f_code.co_name}, line {line})"  # A notebook's cell.
        if file.is_file() and not INSTALLED & set(file.parts) and not {library, PACKAGE} & set(file.parents):
            return f"{text} ({file.name}, line {line})"
    return text
