"""A strategy's state as a safetensors file, with no pickle: its tensors, and a JSON tree that says where each belongs.

A node of the tree is a JSON scalar, or [kind, content].
"""

import json
import random
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from splitrt._errors import InputError

_TREE = "tree"
_SEQUENCES: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_MAPPINGS: dict[str, Any] = {kind.__name__: kind for kind in (dict, OrderedDict, Counter)}
_FACTORIES: dict[str, Any] = {kind.__name__: kind for kind in (int, float, list, dict, set)}
_BIT_GENERATORS: dict[str, Any] = {
    kind.__name__: kind for kind in (np.random.PCG64, np.random.MT19937, np.random.Philox, np.random.SFC64)
}


class _UnsavableError(Exception):
    """Its argument is the name of the type."""


def encode_state(state: Mapping[str, Any]) -> tuple[bytes | None, dict[str, str]]:
    """The file, or None if there is nothing to save; and the entries left out, with the type that is to blame."""
    tensors: dict[str, Tensor] = {}
    entries, unsaved = [], {}
    for key, value in state.items():
        try:
            entries.append([_encode(key, tensors), _encode(value, tensors)])
        except _UnsavableError as error:
            unsaved[key] = str(error)
        except RecursionError:
            unsaved[key] = f"{type(value).__name__} that contains itself"
    if not entries:
        return None, unsaved
    tensors[_TREE] = torch.frombuffer(bytearray(json.dumps(["dict", entries]).encode()), dtype=torch.uint8)
    return safetensors.torch.save(tensors), unsaved


def decode_state(data: bytes) -> dict[str, Any]:
    try:
        tensors = safetensors.torch.load(data)
        state: dict[str, Any] = _decode(json.loads(tensors[_TREE].numpy().tobytes()), tensors)
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"The strategy's saved state is damaged ({error}). Restore it from a copy.") from None
    return state


def _encode(value: Any, tensors: dict[str, Tensor]) -> Any:
    def each(items: Any) -> list[Any]:
        return [_encode(item, tensors) for item in items]

    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if kind in _SEQUENCES.values():
        return [kind.__name__, each(value)]
    if kind in _MAPPINGS.values():
        return [kind.__name__, [each(pair) for pair in value.items()]]
    if kind is defaultdict and value.default_factory in _FACTORIES.values():
        return ["defaultdict", each([value.default_factory.__name__, dict(value)])]
    if kind is deque:
        return ["deque", each([list(value), value.maxlen])]
    if kind in (Tensor, nn.Parameter) and value.layout == torch.strided:
        if value.is_complex():
            return ["complex", each([torch.view_as_real(value.detach().resolve_conj())])]
        name = str(len(tensors))
        tensors[name] = value.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
        return [kind.__name__, [name, str(value.device), value.requires_grad]]
    if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufcU":
        raw = torch.from_numpy(np.frombuffer(value.tobytes(), np.uint8).copy())
        return ["numpy", each([raw, value.dtype.str, list(value.shape), kind is np.ndarray])]
    if isinstance(value, Path):
        return ["path", [str(value)]]
    if kind is random.Random:
        return ["random", each([value.getstate()])]
    if kind is torch.Generator:
        return ["torch generator", each([value.get_state(), str(value.device)])]
    if kind is np.random.Generator and type(value.bit_generator) in _BIT_GENERATORS.values():
        return ["numpy generator", each([value.bit_generator.state])]
    raise _UnsavableError(kind.__name__)


def _decode(node: Any, tensors: Mapping[str, Tensor]) -> Any:
    if not isinstance(node, list):
        return node
    kind, content = node
    if kind in _MAPPINGS:
        return _MAPPINGS[kind]({_decode(key, tensors): _decode(value, tensors) for key, value in content})
    items = [_decode(item, tensors) for item in content]
    match kind, items:
        case "Tensor", [name, device, requires_grad]:
            return tensors[name].to(device, copy=True).requires_grad_(requires_grad)
        case "Parameter", [name, device, requires_grad]:
            return nn.Parameter(tensors[name].to(device, copy=True), requires_grad)
        case "complex", [pairs]:
            return torch.view_as_complex(pairs)
        case "defaultdict", [factory, entries]:
            return defaultdict(_FACTORIES[factory], entries)
        case "deque", [entries, most]:
            return deque(entries, most)
        case "numpy", [raw, dtype, shape, is_array]:
            array = np.frombuffer(raw.numpy().tobytes(), dtype).reshape(shape).copy()
            return array if is_array else array[()]
        case "path", [text]:
            return Path(text)
        case "random", [state]:
            generator = random.Random()
            generator.setstate(state)
            return generator
        case "torch generator", [state, device]:
            return torch.Generator(device).set_state(state)
        case "numpy generator", [state]:
            bits = _BIT_GENERATORS[state["bit_generator"]]()
            bits.state = state
            return np.random.Generator(bits)
    return _SEQUENCES[kind](items)
