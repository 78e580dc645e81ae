"""Copying a caller's objects, as they are at this moment, into files for the processes of a local run."""

import contextlib
import sys
import sysconfig
import types
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import cloudpickle
import msgspec
import psutil
import torch
from torch import Tensor, nn

from splitrt._api.object_digest import digest_of, global_names
from splitrt._errors import InputError
from splitrt._job.load import SECTIONS
from splitrt._job.modules import INSTALLED, PACKAGE, source_file
from splitrt._job.objects import INDEX_FILE, ObjectIndex, Ready, shared_globals
from splitrt._job.references import references
from splitrt._job.settings import Job

#: These run in the model's process, and may share a variable with it, such as a list that a hook fills.
_WITH_THE_MODEL = ("train.step", "train.loss")


def pickle_objects(job: Job, objects: Mapping[str, Any], folder: Path) -> None:
    """`objects` are those that the job refers to, by reference."""
    settings = {each: setting for name in SECTIONS for setting, each in references(getattr(job, name)).items()}
    built = objects.get(job.model.build)
    model = built.value if isinstance(built, Ready) else None
    if model is not None:
        _refuse_tensor_hooks(model)
    index = ObjectIndex({}, {}, str(torch.get_default_dtype()).removeprefix("torch."))
    copies: dict[str, _Copy] = {}
    for number, (reference, value) in enumerate(objects.items()):
        setting, index.files[reference] = settings[reference], f"{number}.pt"
        copies[setting] = _Copy(setting, None if value is built else model)
        copies[setting].save(value, folder / index.files[reference])
        index.digests[reference] = digest_of(value)
    for setting in _WITH_THE_MODEL:
        if {setting, "model.build"} <= copies.keys() and copies[setting].shares_tensors_with(copies["model.build"]):
            raise InputError(
                f"{setting} and the model share a list or a dict of tensors, and their copies would each have their "
                "own. Let the step read it from the model that it gets, or let the model return those tensors."
            )
    (folder / INDEX_FILE).write_bytes(msgspec.json.encode(index))


class _Copy:
    """The pickling of one setting's object."""

    def __init__(self, setting: str, model: nn.Module | None) -> None:
        """The object must not hold a part of `model`, as its copy would not be the one that is trained."""
        self._setting = setting
        parts = [] if model is None else [*model.parameters(), *filter(_has_parameters, model.modules())]
        self._forbidden = set(map(id, parts))
        self._judged_modules: set[str] = set()
        self._undo = contextlib.ExitStack()
        #: The ids of what its functions reach as globals, and by id the lists and dicts of tensors that it holds.
        self._global_values: set[int] = set()
        self._tensor_holders: dict[int, Any] = {}

    def save(self, value: Any, file: Path) -> None:
        """torch keeps the tensors apart from the pickle, so that they can be mapped."""
        copy = self

        class Pickler(cloudpickle.CloudPickler):
            def reducer_override(self, obj: Any) -> Any:
                return copy.reduce(obj, super().reducer_override)

            def dump(self, obj: Any) -> None:
                super().dump(obj)
                copy.note_contents(each for _, each in self.memo.copy().values())

        pickle_module = types.ModuleType("cloudpickle")
        vars(pickle_module).update(Pickler=Pickler)
        try:
            with self._undo:
                torch.save(value, file, pickle_module=pickle_module, pickle_protocol=cloudpickle.DEFAULT_PROTOCOL)
        except InputError:
            raise
        except Exception as error:
            made = {"model.build": "the module", "data.load": "a client's dataset"}.get(self._setting)
            fix = f"Give a function that makes {made}, or take" if made else "Take"
            raise InputError(
                f"{self._setting} cannot be copied to the processes of the run: {type(error).__name__}: "
                f"{str(error).rstrip('.')}. {fix} that out of its attributes and of the globals that it uses."
            ) from error

    def reduce(self, obj: Any, as_usual: Callable[[Any], Any]) -> Any:
        if id(obj) in self._forbidden:
            raise InputError(
                f"{self._setting} uses the very module that is to be trained, through a global, a closure or self. "
                "Devices train copies of it, so use the model that a step gets as its first argument. "
                "For a fixed teacher, use copy.deepcopy(model)."
            )
        if home := _home(obj):
            self._copy_unless_importable(home)
        reduced = as_usual(obj)
        if reduced is NotImplemented or not isinstance(obj, types.FunctionType):
            return reduced
        self._global_values.update(id(obj.__globals__.get(name)) for name in global_names(obj.__code__))
        make, (code, own_globals, *arguments), *rest = reduced
        return make, (code, _SharedGlobals(id(obj.__globals__), own_globals), *arguments), *rest

    def note_contents(self, contents: Iterable[Any]) -> None:
        if self._setting in ("model.build", *_WITH_THE_MODEL):
            self._tensor_holders = {id(each): each for each in contents if _holds_tensors(each)}

    def shares_tensors_with(self, other: "_Copy") -> bool:
        """Whether both hold one list or dict of tensors. A global of both does not count, as its copy is shared too."""
        shared = self._tensor_holders.keys() & other._tensor_holders.keys()
        return bool(shared - (self._global_values & other._global_values))

    def _copy_unless_importable(self, module: types.ModuleType) -> None:
        name = module.__name__
        if name not in self._judged_modules:
            self._judged_modules.add(name)
            if name not in cloudpickle.list_registry_pickle_by_value() and not _imports_the_same(module):
                cloudpickle.register_pickle_by_value(module)
                self._undo.callback(cloudpickle.unregister_pickle_by_value, module)


class _SharedGlobals:
    """Is unpickled as the one dict that a process has for this key."""

    def __init__(self, key: int, basics: dict[str, Any]) -> None:
        self._arguments = key, basics

    def __reduce__(self) -> tuple[Any, ...]:
        return shared_globals, self._arguments


def _holds_tensors(value: Any) -> bool:
    items = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
    return any(isinstance(item, Tensor) for item in items)


def _has_parameters(module: nn.Module) -> bool:
    return any(True for _ in module.parameters())


def _refuse_tensor_hooks(model: nn.Module) -> None:
    """Pickling drops them without a word."""
    for name, parameter in model.named_parameters():
        if _has_hooks(parameter):
            raise InputError(
                f"The parameter {name} has a gradient hook, which cannot be copied to the processes of the run. "
                "Give a function that builds the module and registers the hook."
            )


def _has_hooks(tensor: Tensor) -> bool:
    return any(getattr(tensor, hooks, None) for hooks in ("_backward_hooks", "_post_accumulate_grad_hooks"))


def _home(obj: Any) -> types.ModuleType | None:
    """The module that a pickle would only name for this, and leave to be imported."""
    if isinstance(obj, types.ModuleType):
        name = obj.__name__
    elif isinstance(obj, type | types.FunctionType):
        name = obj.__module__
    else:
        return None
    module = sys.modules.get(name) if name != "__main__" else None
    return module if getattr(module, "__name__", None) == name else None


def _imports_the_same(module: types.ModuleType) -> bool:
    """Whether a new process would get the code that this one has: the file can be found, and is not newer."""
    file = source_file(module)
    if file is None or file.suffix != ".py" or INSTALLED & set(file.parts):
        return True
    if file.is_relative_to(PACKAGE) or file.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve()):
        return True
    if not file.is_file():  # In an archive, or made up by a library.
        return any(parent.is_file() for parent in file.parents) or not Path(str(module.__file__)).is_absolute()
    top = module.__name__.partition(".")[0]
    specs = (finder.find_spec(top, None) for finder in sys.meta_path if hasattr(finder, "find_spec"))
    spec = next(filter(None, specs), None)
    places = [Path(place).resolve() for place in spec.submodule_search_locations or [str(spec.origin)]] if spec else []
    return any(map(file.is_relative_to, places)) and file.stat().st_mtime < psutil.Process().create_time()
