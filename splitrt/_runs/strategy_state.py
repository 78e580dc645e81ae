"""A strategy's state as a safetensors file, with no pickle: its tensors, and a JSON tree that says where each belongs.

A node of the tree is a JSON scalar, or [kind, content]. The latter are numbered in the order in which they end, so that
a value which is held twice, as a parameter is by its optimizer, comes back as one.
"""

import contextlib
import copyreg
import functools
import hashlib
import io
import json
import pickle
import random
import re
import sys
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Generator, Mapping
from enum import Enum
from pathlib import Path
from types import FunctionType, SimpleNamespace
from typing import Any

import numpy as np
import safetensors.torch
import torch
from torch import Tensor, nn

from splitrt._errors import InputError
from splitrt._job.modules import INSTALLED, source_file

_TREE, _UNSAVED = "tree", "unsaved"
_SEQUENCES: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
_MAPPINGS: dict[str, Any] = {kind.__name__: kind for kind in (dict, OrderedDict, Counter)}
_FACTORIES: dict[str, Any] = {kind.__name__: kind for kind in (int, float, list, dict, set)}
_BIT_GENERATORS: dict[str, Any] = {
    kind.__name__: kind for kind in (np.random.PCG64, np.random.MT19937, np.random.Philox, np.random.SFC64)
}
#: The libraries' classes whose objects are no more than their attributes. So are the user's own, as a rule.
_PLAIN_MODULES = ("torch.nn.", "torch.optim.", "splitrt.strategies.")
#: Around the name of a secret, where a text held its value.
_MARK = "\0"


class _UnsavableError(Exception):
    """Its argument is the name of the type."""


class StateFormat:
    """Writes and reads the states of one strategy.

    What cannot be saved, such as a logger, a file or a function, need not be if `__init__` made it and it has not
    changed: the resumed run's strategy has made it again. `initial` is the state before the first round.
    `secrets` has, by name, the texts that are not to be stored. The resumed run has those too.

    A codec's state has this form as well. It crosses the wire, so it goes without `names_code`: it names no class or
    function, and objects count among what cannot be saved.
    """

    _tensors: dict[str, Tensor]

    def __init__(
        self, strategy: object, initial: Mapping[str, Any], secrets: Mapping[str, str], *, names_code: bool = True
    ) -> None:
        self._strategy, self._secrets, self._names_code = strategy, secrets, names_code
        self._secret_names = {text: name for name, text in secrets.items()}
        self._secret_pattern = "|".join(map(re.escape, sorted(self._secret_names, key=len, reverse=True)))
        #: What `__init__` made that cannot be saved, each with a digest of how it was then.
        self._made: list[tuple[Any, bytes | None]] = []
        self._is_initial = True
        self._start()
        #: The entries of the initial state that can be neither saved nor made again, with the type that is to blame.
        self.unsavable = self._encode_entries(initial)[1]
        self._is_initial = False
        self._start()

    def encode(self, state: Mapping[str, Any]) -> tuple[bytes | None, dict[str, str]]:
        """The file, or None if there is nothing to save; and the entries left out, with the type that is to blame."""
        entries, unsaved = self._encode_entries(state)
        tensors = self._tensors
        self._start()
        if not entries and not unsaved:
            return None, unsaved
        tensors[_TREE] = torch.frombuffer(bytearray(json.dumps(["dict", entries]).encode()), dtype=torch.uint8)
        if unsaved:
            tensors[_UNSAVED] = torch.frombuffer(bytearray(json.dumps(unsaved).encode()), dtype=torch.uint8)
        return safetensors.torch.save(tensors), unsaved

    def decode(self, data: bytes) -> tuple[dict[str, Any], dict[str, str]]:
        """The state, and the entries that were left out of it."""
        try:
            self._tensors = safetensors.torch.load(data)
            state = self._decode(json.loads(self._tensors[_TREE].numpy().tobytes()))
            return state, json.loads(self._tensors[_UNSAVED].numpy().tobytes()) if _UNSAVED in self._tensors else {}
        except (safetensors.SafetensorError, LookupError, AttributeError, TypeError, ValueError) as error:
            raise InputError(
                f"The strategy's saved state does not fit its code ({error}). Undo the edit, or restore the file."
            ) from None
        finally:
            self._start()

    def _start(self) -> None:
        self._tensors = {}
        #: The values of the nodes that have ended, and by id their numbers.
        self._values: list[Any] = []
        self._numbers: dict[int, int] = {}

    def _encode_entries(self, state: Mapping[str, Any]) -> tuple[list[Any], dict[str, str]]:
        entries, unsaved = [], {}
        for key, value in state.items():
            count = len(self._values)
            try:
                entries.append([self._encode(key), self._encode(value)])
            except (_UnsavableError, RecursionError) as error:
                is_loop = isinstance(error, RecursionError)
                unsaved[str(key)] = f"{type(value).__name__} that contains itself" if is_loop else str(error)
                del self._values[count:]
                self._numbers = {id(each): number for number, each in enumerate(self._values)}
        return entries, unsaved

    def _encode(self, value: Any) -> Any:
        is_scalar = value is None or type(value) in (bool, int, float, str)
        if is_scalar and not (type(value) in (int, str) and self._secret_pattern and self._holds_secret(value)):
            return value
        if id(value) in self._numbers:
            return ["same", [self._numbers[id(value)]]]
        node = self._node(value)
        self._numbers[id(value)] = len(self._values)
        self._values.append(value)
        return node

    def _holds_secret(self, value: int | str) -> bool:
        return (
            bool(re.search(self._secret_pattern, value)) if isinstance(value, str) else str(value) in self._secret_names
        )

    def _node(self, value: Any) -> list[Any]:
        def each(items: Any) -> list[Any]:
            return [self._encode(item) for item in items]

        kind = type(value)
        if kind in (int, str):
            masked = re.sub(
                self._secret_pattern, lambda found: _MARK + self._secret_names[found[0]] + _MARK, str(value)
            )
            return ["secret", [masked, kind is int]]
        if kind in _SEQUENCES.values():
            return [kind.__name__, each(value)]
        if kind in _MAPPINGS.values():
            return [kind.__name__, [each(pair) for pair in value.items()]]
        if kind is defaultdict and value.default_factory in _FACTORIES.values():
            return ["defaultdict", [value.default_factory.__name__, *each([dict(value)])]]
        if kind is defaultdict:
            return ["defaultdict", each([value.default_factory, dict(value)])]
        if kind is deque:
            return ["deque", each([list(value), value.maxlen])]
        if kind in (Tensor, nn.Parameter) and value.layout == torch.strided:
            if value.is_complex():
                return ["complex", each([torch.view_as_real(value.detach().resolve_conj())])]
            name = str(len(self._tensors))
            self._tensors[name] = value.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
            return [kind.__name__, [name, str(value.device), value.requires_grad]]
        if (kind is np.ndarray or isinstance(value, np.generic)) and value.dtype.kind in "biufcU":
            raw = torch.from_numpy(np.frombuffer(value.tobytes(), np.uint8).copy())
            return ["numpy", [*each([raw]), value.dtype.str, *each([list(value.shape)]), kind is np.ndarray]]
        if isinstance(value, Path):
            return ["path", each([str(value)])]
        if kind in (torch.dtype, torch.device):
            return [kind.__name__, [str(value).removeprefix("torch.")]]
        if kind is random.Random:
            return ["random", each([value.getstate()])]
        if kind is torch.Generator:
            return ["torch generator", [*each([value.get_state()]), str(value.device)]]
        if kind is np.random.Generator and type(value.bit_generator) in _BIT_GENERATORS.values():
            return ["numpy generator", each([value.bit_generator.state])]
        if kind is np.random.RandomState:
            return ["numpy state", each([value.get_state()])]
        if kind is SimpleNamespace:
            return ["namespace", each([vars(value)])]
        if not self._names_code:
            return ["made", [self._place_among_made(value)]]
        if isinstance(value, type | FunctionType) and _definition(value.__module__, value.__qualname__) is value:
            return ["definition", [value.__module__, value.__qualname__]]
        if _is_plain(kind.__module__) and value is not self._strategy:
            if isinstance(value, Enum):
                return ["enum", each([kind, value.value])]
            if isinstance(value, tuple):
                return ["named tuple", each([kind, *value])]
            with contextlib.suppress(TypeError, ValueError):  # It is more than its attributes.
                make, arguments, attributes, *items = value.__reduce_ex__(2)
                if make is copyreg.__newobj__ and arguments == (kind,) and not any(items):  # type: ignore[attr-defined]
                    return ["object", each([kind, attributes])]
        return ["made", [self._place_among_made(value)]]

    def _place_among_made(self, value: Any) -> int:
        # A generator does not show how far it has got.
        if not isinstance(value, Generator):
            if self._is_initial:
                self._made.append((value, _digest(value, self._strategy)))
            for place, (made, digest) in enumerate(self._made):
                if made is value and _digest(value, self._strategy) == digest:
                    return place
        raise _UnsavableError(type(value).__name__)

    def _decode(self, node: Any) -> Any:
        if not isinstance(node, list):
            return node
        kind, content = node
        if kind == "same":
            return self._values[content[0]]
        if kind in _MAPPINGS:
            value = _MAPPINGS[kind]({self._decode(key): self._decode(item) for key, item in content})
        else:
            value = self._value(kind, [self._decode(item) for item in content])
        self._values.append(value)
        return value

    def _value(self, kind: str, items: list[Any]) -> Any:
        match kind, items:
            case "secret", [masked, is_number]:
                text = re.sub(f"{_MARK}(.*?){_MARK}", lambda found: self._secrets[found[1]], masked)
                return int(text) if is_number else text
            case "Tensor", [name, device, requires_grad]:
                return self._tensors[name].to(device, copy=True).requires_grad_(requires_grad)
            case "Parameter", [name, device, requires_grad]:
                return nn.Parameter(self._tensors[name].to(device, copy=True), requires_grad)
            case "complex", [pairs]:
                return torch.view_as_complex(pairs)
            case "defaultdict", [factory, entries]:
                return defaultdict(_FACTORIES[factory] if isinstance(factory, str) else factory, entries)
            case "deque", [entries, most]:
                return deque(entries, most)
            case "numpy", [raw, dtype, shape, is_array]:
                array = np.frombuffer(raw.numpy().tobytes(), dtype).reshape(shape).copy()
                return array if is_array else array[()]
            case "path", [text]:
                return Path(text)
            case "dtype", [name] if isinstance(vars(torch).get(name), torch.dtype):
                return getattr(torch, name)
            case "device", [name]:
                return torch.device(name)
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
            case "numpy state", [state]:
                legacy = np.random.RandomState()
                legacy.set_state(state)
                return legacy
            case "namespace", [attributes]:
                return SimpleNamespace(**attributes)
            case "definition", [module, name] if self._names_code:
                return _definition(module, name)
            case "enum", [owner, member]:
                return {each.value: each for each in owner}[member]
            case "named tuple", [owner, *fields]:
                return tuple.__new__(owner, fields)
            case "object", [owner, attributes] if self._names_code:
                return _object(owner, attributes)
            case "made", [place]:
                return self._made[place][0]
        return _SEQUENCES[kind](items)


def _is_plain(module: str) -> bool:
    """Whether the objects of its classes are saved by their attributes."""
    file = source_file(sys.modules.get(module))
    is_library = module.partition(".")[0] in sys.stdlib_module_names or (file and INSTALLED & set(file.parts))
    return module == "__main__" or module.startswith(_PLAIN_MODULES) or not is_library


def _definition(module: str, name: str) -> Any:
    """A saved state imports nothing, and names no class or function that is defined elsewhere."""
    found = functools.reduce(lambda outer, inner: getattr(outer, inner, None), name.split("."), sys.modules.get(module))
    return (
        found if isinstance(found, type | FunctionType) and found.__module__ == module and _is_plain(module) else None
    )


def _object(kind: type, attributes: Any) -> Any:
    value: Any = object.__new__(kind)
    if hasattr(value, "__setstate__"):
        value.__setstate__(attributes)
        return value
    for table in attributes if isinstance(attributes, tuple) else [attributes]:  # The second is that of __slots__.
        for name, item in (table or {}).items():
            object.__setattr__(value, name, item)
    return value


def _digest(value: Any, strategy: object) -> bytes | None:
    """Of what pickle sees in it, but for the strategy. None for a handle on something outside, such as a file."""

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: Any) -> str | None:
            return "strategy" if part is strategy else None

    try:
        inside = [cell.cell_contents for cell in value.__closure__ or ()] if isinstance(value, FunctionType) else value
        Pickler(content := io.BytesIO()).dump(inside)  # It is never loaded.
    except Exception:
        return None
    return hashlib.sha256(content.getbuffer()).digest()
