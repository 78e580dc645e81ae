"""Copying a caller's objects, as they are at this moment, into files for the processes of a local run."""

import contextlib
import sys
import sysconfig
import types
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import cloudpickle
import msgspec
import psutil
import torch
from torch import Tensor, nn

from splitrt._api.object_digest import digest_of
from splitrt._errors import InputError
from splitrt._job.load import SECTIONS
from splitrt._job.modules import INSTALLED, PACKAGE, source_file
from splitrt._job.objects import INDEX_FILE, ObjectIndex, Ready
from splitrt._job.references import references
from splitrt._job.settings import Job


def pickle_objects(job: Job, objects: Mapping[str, Any], folder: Path) -> None:
    """`objects` are those that the job refers to, by reference."""
    settings = {each: setting for name in SECTIONS for setting, each in references(getattr(job, name)).items()}
    built = objects.get(job.model.build)
    model = built.value if isinstance(built, Ready) else None
    if model is not None:
        _refuse_tensor_hooks(model)
    index = ObjectIndex({}, {}, str(torch.get_default_dtype()).removeprefix("torch."))
    for number, (reference, value) in enumerate(objects.items()):
        index.files[reference] = f"{number}.pt"
        _save(value, settings[reference], folder / index.files[reference], None if value is built else model)
        index.digests[reference] = digest_of(value)
    (folder / INDEX_FILE).write_bytes(msgspec.json.encode(index))


def _save(value: Any, setting: str, file: Path, model: nn.Module | None) -> None:
    """`value` must not hold a part of `model`, as its copy would not be the one that is trained."""
    parts = [] if model is None else [*model.parameters(), *filter(_has_parameters, model.modules())]
    forbidden = set(map(id, parts))
    seen_modules: set[str] = set()

    with contextlib.ExitStack() as stack:

        class Pickler(cloudpickle.CloudPickler):
            def reducer_override(self, obj: Any) -> Any:
                if id(obj) in forbidden:
                    raise InputError(
                        f"{setting} uses the very module that is to be trained, through a global, a closure or self. "
                        "Devices train copies of it, so use the model that a step gets as its first argument. "
                        "For a fixed teacher, use copy.deepcopy(model)."
                    )
                home = _home(obj)
                if home is not None and home.__name__ not in seen_modules:
                    seen_modules.add(home.__name__)
                    is_registered = home.__name__ in cloudpickle.list_registry_pickle_by_value()
                    if not is_registered and not _imports_the_same(home):
                        cloudpickle.register_pickle_by_value(home)
                        stack.callback(cloudpickle.unregister_pickle_by_value, home)
                return super().reducer_override(obj)

        pickle_module = types.ModuleType("cloudpickle")
        vars(pickle_module).update(Pickler=Pickler)
        try:
            torch.save(value, file, pickle_module=pickle_module, pickle_protocol=cloudpickle.DEFAULT_PROTOCOL)
        except InputError:
            raise
        except Exception as error:
            made = {"model.build": "the module", "data.load": "a client's dataset"}.get(setting)
            fix = f"Give a function that makes {made}, or take" if made else "Take"
            raise InputError(
                f"{setting} cannot be copied to the processes of the run: {type(error).__name__}: "
                f"{str(error).rstrip('.')}. {fix} that out of its attributes and of the globals that it uses."
            ) from error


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
