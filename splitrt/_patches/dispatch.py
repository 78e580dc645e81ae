"""Listing the operations that reach torch's kernels. Torch has no public way to see them."""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

from splitrt._tree import tensors

_READING_VALUES = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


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
