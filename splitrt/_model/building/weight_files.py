"""The settings `model.weights`, `model.freeze` and `model.local`."""

import pickle
from collections.abc import Collection, Iterator, Mapping, Sequence, Set
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from splitrt._errors import InputError
from splitrt._files import path_from, readable
from splitrt._hardware.allocator import release_memory
from splitrt._model.building.frozen_file import is_worth_mapping
from splitrt._model.building.stamp import read_stamp
from splitrt._model.building.tensor_slots import Slots
from splitrt._patches.quantized import is_packed, load_scales
from splitrt._words import did_you_mean, some

_EXTRA_STATE = "_extra_state"
_OPTIONAL = (_EXTRA_STATE, "num_batches_tracked")
#: Where a training checkpoint usually has the model. Under one of these, it is taken whatever lies beside it.
_USUAL_KEYS = ("state_dict", "model_state_dict", "model")


def load_weights(module: nn.Module, path: Path, later: Set[Path] = frozenset(), *, maps: bool = False) -> None:
    """Load every tensor of the model from a file. Of tied ones, the file needs only one.

    With `maps`, large frozen weights are left in the file's pages, and the caller must move them before it can change.
    """
    wanted, canonical = module.state_dict(), Slots(module).canonical
    found = _state_dict_in(_read(path), wanted.keys(), path)
    try:
        base = load_base(module, path, later)
    except InputError as error:
        raise error if later else InputError(f"model.weights: {error}") from None
    covered = {canonical.get(name, name) for name in (*found, *base)}
    missing = [name for name in wanted if canonical.get(name, name) not in covered and not name.endswith(_OPTIONAL)]
    faults = [f"it lacks {name}" for name in missing]
    for name, tensor in found.items():
        if name not in wanted:
            faults.append(f"the model has no {name}")
        elif not (name.endswith(_EXTRA_STATE) or is_packed(name)) and tensor.shape != wanted[name].shape:
            faults.append(f"{name} is {list(tensor.shape)} there and {list(wanted[name].shape)} in the model")
    if faults:
        more = f", and {len(faults) - 3} more" if len(faults) > 3 else ""
        raise InputError(
            f"model.weights: {path} does not fit the model: {'; '.join(faults[:3])}{more}. "
            "Check model.build and model.args, or load a part of the file in your build function."
        )
    del wanted  # It would keep the values that the model was built with.
    if maps:
        _take_frozen(module, found)
    load_state(module, found, strict=False)


def _take_frozen(module: nn.Module, state: Mapping[str, Tensor]) -> None:
    for name, own in module.named_parameters():
        if name in state and is_worth_mapping(own) and is_worth_mapping(state[name]) and state[name].dtype == own.dtype:
            own.data = state[name]
    release_memory(torch.device("cpu"))


def load_base(module: nn.Module, path: Path, later: Set[Path] = frozenset()) -> dict[str, Any]:
    """The frozen weights that a run's file leaves out. The module has them already, or gets them as that run did.

    `later` are the files of the runs that started from this one.
    """
    stamp = read_stamp(path)
    if stamp is None or (base := stamp.base) is None:
        return {}
    source = path_from(base.weights_file) if base.weights_file else None
    differing = base.differing(module.state_dict())
    if differing and source and source not in later and source.is_file():
        with suppress(InputError):  # The refusal below names that file.
            load_weights(module, source, {*later, path})
        differing = base.differing(module.state_dict())
    if differing:
        where = f" in {source}" if source else ""
        raise InputError(
            f"{path} holds only what was trained, and belongs to another base: the frozen {some(differing)} had other "
            f"values then. Build the model as that run did, with the same base weights{where} and the same train.seed."
        )
    return {key: value for key, value in module.state_dict().items() if key in base.checksums}


def load_state(module: nn.Module, state: Mapping[str, Any], *, strict: bool) -> None:
    """As `load_state_dict`, from what a safetensors file can hold: dense tensors, and no extra state but tensors."""
    own = module.state_dict()
    extra = {name: value for name, value in own.items() if not isinstance(value, Tensor)}
    sparse = {
        name: state[name].to_dense().to_sparse(layout=value.layout, dense_dim=value.dense_dim())
        for name, value in own.items()
        if isinstance(value, Tensor) and value.layout != torch.strided and name in state
    }
    module.load_state_dict(extra | load_scales(module, state) | sparse, strict=strict)


def read_tensors(path: Path) -> dict[str, Tensor]:
    """From a safetensors file, which is mapped unless its path is not UTF-8: the library opens none such."""
    return safetensors.torch.load_file(path) if _can_map(path) else safetensors.torch.load(path.read_bytes())


def _can_map(path: Path) -> bool:
    return readable(str(path)) == str(path)


def _read(path: Path) -> Any:
    content: Any
    try:
        with path.open("rb") as file:
            if file.peek(9)[8:9] == b"{":  # By its content, as torch.load would go by the name.
                content = read_tensors(path)
            elif file.peek(2)[:2] == b"PK" and path.suffix != ".safetensors" and _can_map(path):
                content = torch.load(str(path), map_location="cpu", weights_only=True, mmap=True)
            else:
                content = torch.load(file, map_location="cpu", weights_only=True)
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise InputError(f"model.weights: cannot read {path}: {error.strerror}. It is relative to the job.") from error
    except (
        pickle.UnpicklingError,
        safetensors.SafetensorError,
        RuntimeError,
        EOFError,
        OSError,
        LookupError,
        ValueError,
    ) as error:
        raise InputError(
            f"model.weights: {path} is damaged or holds more than tensors. "
            "Save the weights with torch.save(model.state_dict(), path) or as safetensors."
        ) from error
    return content


def _state_dict_in(content: Any, wanted: Set[str], path: Path) -> dict[str, Any]:
    """The file's content if that is a state_dict, or else the one among the entries of a training checkpoint."""
    found = {where: _unwrapped(state, wanted) for where, state in _state_dicts(content, "")}
    # A table of metrics, or another network, has none of the model's names.
    found = {where: state for where, state in found.items() if not wanted.isdisjoint(state)} or found
    if len(found) > 1:
        raise InputError(
            f"model.weights: {path} holds several state_dicts, under {some(list(found))}. Save the one that you mean "
            "in a file of its own, or load it in your build function."
        )
    if not found:
        keys = f", only {some(list(map(str, content)))}" if isinstance(content, Mapping) and content else ""
        raise InputError(f"model.weights: {path} holds no state_dict{keys}. Save model.state_dict() in it.")
    (state,) = found.values()
    return state


def _unwrapped(state: Mapping[str, Any], wanted: Set[str]) -> dict[str, Any]:
    for prefix in ("module.", "_orig_mod."):  # Left by DataParallel and torch.compile.
        if wanted.isdisjoint(state):
            state = {name.removeprefix(prefix): tensor for name, tensor in state.items()}
    return dict(state)


def _state_dicts(content: Any, where: str) -> Iterator[tuple[str, Mapping[str, Any]]]:
    """The state_dicts in a checkpoint, each after its path. An optimizer's has numbers as keys, and does not count."""
    if isinstance(content, list | tuple):
        content = {f"[{index}]": item for index, item in enumerate(content) if isinstance(item, Mapping)}
    if not isinstance(content, Mapping) or not all(isinstance(key, str) for key in content):
        return
    values = [value for key, value in content.items() if not key.endswith(_EXTRA_STATE)]
    if values and all(isinstance(value, Tensor) for value in values):
        yield where, content
        return
    usual = [key for key in _USUAL_KEYS if isinstance(content.get(key), Mapping)]
    for keys in (usual[:1], content):
        if inner := [each for key in keys for each in _state_dicts(content[key], f"{where}.{key}".lstrip("."))]:
            yield from inner
            return


def freeze(module: nn.Module, patterns: Sequence[str]) -> None:
    """Stop training each parameter that a pattern names, or whose module it names."""
    parameters = dict(module.named_parameters(remove_duplicate=False))
    for pattern in patterns:
        for name in _matching(module, parameters, pattern, f"model.freeze: {pattern!r} matches no parameter."):
            parameters[name].requires_grad_(False)
    if not any(parameter.requires_grad for parameter in parameters.values()):
        raise InputError("The model has no parameter to train. Leave at least one out of model.freeze.")


def local_names(module: nn.Module, patterns: Sequence[str]) -> dict[str, set[str]]:
    """For each pattern, the parameters and buffers that it names, or whose modules it names, by their first names."""
    slots = Slots(module)
    state = set(slots.state_names)
    names = [name for name, first in slots.canonical.items() if first in state]
    refusal = "model.local: {!r} matches no parameter or buffer."
    return {
        pattern: {slots.canonical[name] for name in _matching(module, names, pattern, refusal.format(pattern))}
        for pattern in patterns
    }


def _matching(module: nn.Module, names: Collection[str], pattern: str, refusal: str) -> list[str]:
    if matches := [name for name in names if fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*")]:
        return matches
    owners = list(dict.fromkeys(name.rpartition(".")[0] for name in names if "." in name))
    options = [*names, *(path for path, _ in module.named_modules() if path != pattern)]
    hint = did_you_mean(pattern.strip("*."), options) or f" The model has {some(owners or list(names))}."
    raise InputError(refusal + hint)
