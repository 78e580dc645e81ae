"""The settings `model.weights` and `model.freeze`."""

import pickle
from collections.abc import Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from splitrt._errors import InputError
from splitrt._partition.slots import Slots, State
from splitrt._words import did_you_mean


def load_weights(module: nn.Module, path: Path) -> None:
    """Load every tensor of the model from a file. Of tied ones, the file needs only one."""
    found, wanted, canonical = _read(path), module.state_dict(), Slots(module).canonical
    for prefix in ("module.", "_orig_mod."):  # Left by DataParallel and torch.compile.
        if found.keys().isdisjoint(wanted):
            found = {name.removeprefix(prefix): tensor for name, tensor in found.items()}
    covered = {canonical.get(name, name) for name in found}
    missing = [
        name for name in wanted if canonical.get(name, name) not in covered and "num_batches_tracked" not in name
    ]
    faults = [f"it lacks {name}" for name in missing]
    for name, tensor in found.items():
        if name not in wanted:
            faults.append(f"the model has no {name}")
        elif tensor.shape != wanted[name].shape:
            faults.append(f"{name} is {list(tensor.shape)} there and {list(wanted[name].shape)} in the model")
    if faults:
        more = f", and {len(faults) - 3} more" if len(faults) > 3 else ""
        raise InputError(
            f"model.weights: {path} does not fit the model: {'; '.join(faults[:3])}{more}. "
            "Check model.build and model.args, or load a part of the file in your build function."
        )
    module.load_state_dict(found, strict=False)


def _read(path: Path) -> State:
    content: Any
    try:
        with path.open("rb") as file:
            if file.peek(9)[8:9] == b"{":  # By its content, as torch.load would go by the name.
                content = safetensors.torch.load_file(path)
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
    for key in ("state_dict", "model_state_dict", "model"):  # The usual shapes of a training checkpoint.
        if isinstance(content, Mapping) and isinstance(content.get(key), Mapping):
            content = content[key]
    if not isinstance(content, Mapping) or not all(isinstance(value, Tensor) for value in content.values()):
        raise InputError(f"model.weights: {path} holds no state_dict. Save model.state_dict() in it.")
    return {str(name): tensor for name, tensor in content.items()}


def freeze(module: nn.Module, patterns: Sequence[str]) -> None:
    """Stop training each parameter that a pattern names, or whose module it names."""
    parameters = dict(module.named_parameters(remove_duplicate=False))
    for pattern in patterns:
        matches = [name for name in parameters if fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*")]
        if not matches:
            options = [*parameters, *(path for path, _ in module.named_modules() if path != pattern)]
            raise InputError(f"model.freeze: {pattern!r} matches no parameter.{did_you_mean(pattern, options)}")
        for name in matches:
            parameters[name].requires_grad_(False)
    if not any(parameter.requires_grad for parameter in parameters.values()):
        raise InputError("The model has no parameter to train. Leave at least one out of model.freeze.")
