"""A digest of a Python object, by which a resumed run or a comparison finds that a cell was changed.

A pickle will not do, as it names cells and classes in a new way in every process.
"""

import contextlib
import copyreg
import dis
import hashlib
import sys
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from splitrt._hardware.tensor_bytes import bytes_of
from splitrt._job.modules import INSTALLED, source_file
from splitrt._job.objects import Ready

_DIGEST_CHARACTERS = 16
_SCALARS = (type(None), bool, int, float, complex, str, bytes, torch.dtype)
#: Of a long list, so many items are looked at, evenly spaced; and of a large array, so many rows.
_MOST_ITEMS = 1000
#: What Python itself keeps in a class, and what a module changes as it is used.
_INCIDENTAL = {"__module__", "__doc__", "__firstlineno__", "__slotnames__", "_abc_impl", "training"}


def digest_of(value: Any) -> str:
    """It covers code, settings and samples, but not the values of the model's tensors, which training replaces."""
    is_model = isinstance(value, Ready) and isinstance(value.value, nn.Module)
    digest = hashlib.sha256()
    seen: dict[int, Any] = {}  # It holds each object, so that no other gets its id.
    waiting = [value]
    while waiting:
        item = waiting.pop()
        if isinstance(item, _SCALARS):
            digest.update(ascii(item).encode())
        elif isinstance(item, tuple | frozenset) or id(item) not in seen:
            seen[id(item)] = item
            digest.update(type(item).__name__.encode())
            # An object that will not be taken apart counts by what it has shown so far.
            with contextlib.suppress(Exception):
                waiting.extend(_parts(item, with_values=not is_model))
    return digest.hexdigest()[:_DIGEST_CHARACTERS]


def _parts(item: Any, *, with_values: bool) -> Iterator[Any]:
    if isinstance(item, Tensor | np.ndarray):
        yield str((tuple(item.shape), item.dtype, isinstance(item, nn.Parameter) and item.requires_grad))
        if with_values:
            yield from _values(_spaced(item) if item.ndim else item)
    elif isinstance(item, list | tuple):
        yield from (len(item), *_spaced(item))
    elif isinstance(item, set | frozenset):
        yield from sorted(ascii(each) for each in item if isinstance(each, _SCALARS))
    elif isinstance(item, dict):
        yield [pair for pair in item.items() if not (isinstance(pair[0], str) and pair[0] in _INCIDENTAL)]
    elif isinstance(item, types.ModuleType):
        yield item.__name__
    elif isinstance(item, types.CodeType):
        yield from (item.co_code, item.co_names, item.co_consts)
    elif isinstance(item, types.FunctionType | type):
        yield from _definition(item)
    elif isinstance(item, staticmethod | classmethod | property):
        yield item.fget if isinstance(item, property) else item.__func__
    else:
        reduced = copyreg.dispatch_table.get(type(item), lambda each: each.__reduce_ex__(4))(item)
        yield type(item)
        yield from [reduced] if isinstance(reduced, str) else reduced[1:3]


def _spaced(items: Any) -> Any:
    return items[:: max(1, len(items) // _MOST_ITEMS)]


def _values(array: Any) -> Iterator[Any]:
    if isinstance(array, Tensor):
        array = np.asarray(bytes_of(array))
    yield array.tolist() if array.dtype.hasobject else hashlib.sha256(array.tobytes()).hexdigest()


def _definition(item: types.FunctionType | type) -> Iterator[Any]:
    """A library's goes by its name alone."""
    yield item.__qualname__
    if not _is_users(item.__module__):
        return
    if isinstance(item, type):
        yield from (item.__bases__, dict(vars(item)))
        return
    yield from (item.__code__, item.__defaults__, item.__kwdefaults__)
    yield [item.__globals__[name] for name in global_names(item.__code__) if name in item.__globals__]
    yield [cell.cell_contents for cell in item.__closure__ or ()]


def global_names(code: types.CodeType) -> Iterator[str]:
    """The globals that it reads. `co_names` would also have the attributes."""
    yield from (step.argval for step in dis.get_instructions(code) if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"))
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from global_names(constant)


def _is_users(module: str | None) -> bool:
    top = (module or "").partition(".")[0]
    if top == "splitrt" or top in sys.stdlib_module_names - {"__main__"}:
        return False
    file = source_file(sys.modules.get(top))
    return top == "__main__" or file is None or not INSTALLED & set(file.parts)
