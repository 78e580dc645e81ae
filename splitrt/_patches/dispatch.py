"""Listing the operations that reach torch's kernels. Torch has no public way to see them."""

import functools
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from splitrt._tree import tensors

_READING_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}
#: What indexing comes down to, with the method that it stands for.
_INDEXING = {"index": Tensor.__getitem__, "index_put_": Tensor.__setitem__, "copy_": Tensor.copy_}


class Operation(NamedTuple):
    """One call of a kernel, without any tensor's values."""

    name: str
    inputs: list[torch.Size]
    outputs: list[torch.Size]
    #: Its other arguments by name, with their defaults.
    settings: dict[str, Any]
    is_view: bool
    #: It hands values to Python, or they decide its result's shape.
    reads_values: bool
    may_draw: bool


class OperationLog(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operations: list[Operation] = []

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """To be skipped by the compiler, it would import the compiler, which takes seconds."""
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        inputs = [each.shape for each in tensors([args, kwargs])]
        result = func(*args, **(kwargs or {}))
        defaults = {each.name: each.default_value for each in func._schema.arguments}
        given = defaults | dict(zip(defaults, args, strict=False)) | (kwargs or {})
        settings = {name: value for name, value in given.items() if not isinstance(next(tensors(value), None), Tensor)}
        self.operations.append(
            Operation(
                func.overloadpacket.__name__,
                inputs,
                [each.shape for each in tensors(result)],
                settings,
                func.is_view,
                not _READING_VALUES.isdisjoint(func.tags),
                torch.Tag.nondeterministic_seeded in func.tags,
            )
        )
        return result


def showing_indexing(note: Callable[[Any, Any, Any], None]) -> AbstractContextManager[Any]:
    """Torch 2.3 hides `tensor[indices]` from function modes. There, `note` gets its method, arguments and result."""
    return _Indexing(note) if _hides_indexing() else nullcontext()


class _Indexing(TorchDispatchMode):
    def __init__(self, note: Callable[[Any, Any, Any], None]) -> None:
        super().__init__()
        self._note = note

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if method := _INDEXING.get(func.overloadpacket.__name__):
            with torch._C.DisableTorchFunction():
                self._note(method, args, result)
        return result


@functools.cache
def _hides_indexing() -> bool:
    class Refusing(TorchFunctionMode):
        def __torch_function__(self, *_: Any, **__: Any) -> None:
            return None

    indices = torch.zeros(1, dtype=torch.int64, device="cpu")
    with Refusing():
        return indices[indices] is not None
