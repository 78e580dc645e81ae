"""A digest of objects as they are in this process, with the user's code that they reach and the globals that it reads.

Objects that differ never share one. Equal ones may not, and some have none, which only costs a cache its hit.
"""

import functools
import hashlib
import sys
import weakref
from collections.abc import Iterator, Mapping
from dis import opmap
from types import CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle
import numpy as np
from torch import Tensor, nn

from splitrt._hardware.tensor_bytes import bytes_of
from splitrt._job.modules import INSTALLED, PACKAGE, source_file

#: Beyond these, the code has reached a dataset, which could take longer to read than the cache saves.
_MOST_OBJECTS, _MOST_ARRAY_BYTES = 1_000_000, 2**28
#: With these, a class decides what a pickle shows of its objects.
_PICKLING = {"__getstate__", "__reduce__", "__reduce_ex__"}
_KEPT_BY_PYTHON = {"__dict__", "__weakref__", "__slotnames__", "_abc_impl", "__builtins__", "__loader__", "__spec__"}


def live_digest(value: Any) -> str | None:
    """None if some part cannot be seen whole. A library's classes and functions count by their names."""
    digest = hashlib.sha256()
    try:
        _Pickler(SimpleNamespace(write=digest.update)).dump(value)
    except Exception:
        return None
    return digest.hexdigest()


def is_library(name: object) -> bool:
    """Whether the module of this name is Python's, splitrt's or an installed one."""
    module = sys.modules.get(str(name).partition(".")[0])
    return module is not None and not str(name).startswith(("__main__", "splitrt._demo")) and _is_library(module)


@functools.lru_cache(maxsize=256)
def _is_library(top: ModuleType) -> bool:
    if (file := source_file(top)) is None:
        return top.__name__ in sys.builtin_module_names
    return top.__name__ in sys.stdlib_module_names or file.parent == PACKAGE or not INSTALLED.isdisjoint(file.parts)


def read_by(code: CodeType, variables: Mapping[str, Any]) -> list[Any]:
    """The globals that this code may read, and the user's modules that it may import as it runs."""
    codes = list(_nested(code))
    names = sorted({name for each in codes for name in each.co_names})
    imports = any(opmap["IMPORT_NAME"] in each.co_code[::2] for each in codes)
    imported = [*names, variables.get("__package__")] if imports else []
    own = [sys.modules[name] for name in imported if name in sys.modules and not is_library(name)]
    return [{name: variables[name] for name in names if name in variables}, own]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


class _Pickler(cloudpickle.CloudPickler):
    """Its pickles are never loaded."""

    def __init__(self, file: Any) -> None:
        super().__init__(file)
        self._count = 0

    def persistent_id(self, item: Any) -> list[str] | None:
        """The order of a set of strings differs from process to process."""
        self._count += 1
        is_array = isinstance(item, np.ndarray | Tensor) and not isinstance(item, nn.Parameter)
        if self._count > _MOST_OBJECTS or (is_array and item.nbytes > _MOST_ARRAY_BYTES):
            raise OverflowError
        return sorted(item) if type(item) in (set, frozenset) and all(type(each) is str for each in item) else None

    def reducer_override(self, item: Any) -> Any:
        parts = _parts(item)
        # As the state of a stand-in, the parts may lead back to the item.
        return NotImplemented if parts is None else (list, (), parts)


def _parts(item: Any) -> tuple[Any, ...] | None:
    """None for what a pickle shows well enough."""
    if isinstance(item, Tensor):
        hooks = item._backward_hooks, item._post_accumulate_grad_hooks
        form = str(item.dtype), tuple(item.shape), item.stride(), item.requires_grad
        return type(item), form, hashlib.sha256(bytes_of(item)).digest(), vars(item), hooks
    if isinstance(item, nn.Module):
        return type(item), vars(item)
    if isinstance(item, weakref.ref):  # A recurrent layer has some, to its own weights.
        return (item(),)
    if isinstance(item, CodeType):
        return item.co_code, item.co_names, item.co_varnames, item.co_consts, getattr(item, "co_exceptiontable", b"")
    if isinstance(item, ModuleType):
        return item.__name__, None if is_library(item.__name__) else _own(item)
    if not isinstance(item, type | FunctionType) or _is_named_by_library(item):
        return None
    if isinstance(item, FunctionType):
        read = None if is_library(item.__globals__.get("__name__")) else read_by(item.__code__, item.__globals__)
        return item.__code__, item.__defaults__, item.__kwdefaults__, item.__closure__, vars(item), read
    if not (issubclass(item, nn.Module) or is_library(item.__module__) or _PICKLING.isdisjoint(vars(item))):
        raise TypeError
    return item.__qualname__, type(item), item.__bases__, None if item.__module__ == "builtins" else _own(item)


def _is_named_by_library(item: type | FunctionType) -> bool:
    path, home = item.__qualname__.split("."), sys.modules.get(item.__module__)
    return (
        is_library(item.__module__) and functools.reduce(lambda at, name: getattr(at, name, None), path, home) is item
    )


def _own(holder: type | ModuleType) -> dict[str, Any]:
    return {name: value for name, value in vars(holder).items() if name not in _KEPT_BY_PYTHON}
