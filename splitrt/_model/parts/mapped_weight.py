"""A frozen matrix that stays in its file, such as a language model's embedding table or its output layer.

A lookup reads only its rows, and a linear layer reads one slice after another. Any other use loads the whole matrix,
so every model computes what it would with an ordinary parameter.

Rows are copied out of the file, and not read through its mapping: for each page that is touched, the kernel would
make up to 2 MiB around it resident.
"""

import math
from itertools import pairwise
from typing import Any, Protocol, cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from splitrt._hardware.checksum import checksum
from splitrt._model.helper_operations import DEVICE_QUERIES, FORM_QUERIES, function_name
from splitrt._patches.tensors import as_plain_tensors, subclass_of
from splitrt._tree import map_leaves

#: How much of a matrix is in memory at a time. A smaller matrix gains nothing by being mapped.
SLICE_BYTES = 1 << 20

_DEVICE_QUERIES = {*DEVICE_QUERIES, "is_cpu"}
#: These need none of the values.
_QUERIES = {*FORM_QUERIES, "nbytes", "is_meta", "requires_grad", "is_leaf", "grad", "grad_fn", "__hash__"}


class Rows(Protocol):
    """Where a matrix's values are."""

    #: All of them on the CPU, in pages that take no memory until they are touched.
    values: Tensor

    def read(self, start: int, out: Tensor) -> None:
        """Fill `out` with the rows from `start` on."""


class RepeatedRows:
    """A matrix of `count` rows, which are those of `block` over and over."""

    def __init__(self, block: Tensor, count: int) -> None:
        self._block = block
        self.values = block if len(block) == count else block[:1].expand(count, -1)

    def read(self, start: int, out: Tensor) -> None:
        torch.index_select(self._block, 0, torch.arange(start, start + len(out)) % len(self._block), out=out)


class MappedWeight(nn.Parameter):
    """Stands in a module for a frozen parameter. Code that gets past `__torch_function__` finds the mapping itself."""

    _rows: Rows
    _device: torch.device
    #: The ordinary parameter that has taken over, if some code needed one, and the checksum that it began with.
    loaded: nn.Parameter | None
    _checksum: int

    @classmethod
    def of(cls, rows: Rows) -> "MappedWeight":
        weight = subclass_of(cls, rows.values)
        weight._rows, weight._device, weight.loaded = rows, torch.device("cpu"), None
        return cast(MappedWeight, weight)

    def standing_for(self, original: Tensor, device: torch.device) -> "MappedWeight":
        """It takes the attributes that the model's code gave `original`, and gives its rows on `device`."""
        vars(self).update(vars(original), _device=device)
        return self

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, is_setter = kwargs or {}, getattr(func, "__name__", "") == "__set__"
        name = "" if is_setter else function_name(func)
        if name in _DEVICE_QUERIES:
            return func(torch.empty(0, device=args[0]._device))
        if name in _QUERIES:
            with as_plain_tensors():
                return func(*args, **kwargs)
        if func in (functional.embedding, functional.linear):
            given = dict(zip(("input", "weight", "bias"), args, strict=False)) | kwargs
            inputs, weight = given["input"], given["weight"]
            if isinstance(weight, cls) and weight.loaded is None and type(inputs) is Tensor:
                if func is functional.linear:
                    return _SlicedLinear.apply(inputs, weight, given.get("bias"))
                if given.get("max_norm") is None and not inputs.is_floating_point():
                    return weight._look_up(inputs)
        args, kwargs = map_leaves(cls.load, (args, kwargs), cls)
        return func(*args, **kwargs)

    @torch.inference_mode(False)  # What validation loads, training goes on with.
    def load(self) -> nn.Parameter:
        if self.loaded is None:
            whole = torch.empty(self.shape, dtype=self.dtype, device=self._device)
            for start, stop in row_slices(self):
                whole[start:stop] = read_rows(self, start, stop)
            self.loaded, self._checksum = nn.Parameter(whole, requires_grad=False), checksum(whole)
        return self.loaded

    def has_changed(self) -> bool:
        return self.loaded is not None and checksum(self.loaded) != self._checksum

    def _look_up(self, indices: Tensor) -> Tensor:
        numbers, places = indices.cpu().unique(return_inverse=True)
        if len(numbers) and not 0 <= numbers[0] <= numbers[-1] < len(self):
            raise IndexError("index out of range in self")  # As torch words it.
        table = self._empty_rows(len(numbers))
        for number, row in zip(numbers.tolist(), table.split(1), strict=False):
            self._rows.read(number, row)
        return functional.embedding(places.to(self._device), table.to(self._device))

    def _empty_rows(self, count: int) -> Tensor:
        return torch.empty(count, self.shape[1], dtype=self.dtype, device="cpu")


def row_slices(weight: Tensor) -> list[tuple[int, int]]:
    """The start and the stop of each run of rows that takes about `SLICE_BYTES`."""
    step = max(1, SLICE_BYTES // (math.prod(weight.shape[1:]) * weight.element_size()))
    return list(pairwise([*range(0, len(weight), step), len(weight)]))


def read_rows(weight: Tensor, start: int, stop: int) -> Tensor:
    """`weight[start:stop]`, to be read only. Of a mapped weight, it loads no more than that."""
    if not isinstance(weight, MappedWeight) or weight.loaded is not None:
        return weight[start:stop]
    rows = weight._empty_rows(min(stop, len(weight)) - start)
    weight._rows.read(start, rows)
    return rows.to(weight.device)


class _SlicedLinear(torch.autograd.Function):
    """Keeps nothing for the backward pass, which reads the weight again."""

    @staticmethod
    def forward(context: Any, inputs: Tensor, weight: MappedWeight, bias: Tensor | None) -> Tensor:
        context.weight = weight
        for start, stop in row_slices(weight):
            some = functional.linear(inputs, read_rows(weight, start, stop), None if bias is None else bias[start:stop])
            if start == 0:  # Autocast decides the type.
                outputs = some.new_empty(*some.shape[:-1], len(weight))
            outputs[..., start:stop] = some
        return outputs

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, None, Tensor | None]:
        weight, (inputs_need, _, bias_needs) = context.weight, context.needs_input_grad
        of_inputs = None
        for start, stop in row_slices(weight) if inputs_need else ():
            share = gradient[..., start:stop] @ read_rows(weight, start, stop).to(gradient.dtype)
            # Hundreds of shares are added up, which half precision would not bear. Autograd narrows the sum again.
            share = share.to(torch.promote_types(share.dtype, torch.float32))
            of_inputs = share if of_inputs is None else of_inputs + share
        return of_inputs, None, gradient.reshape(-1, len(weight)).sum(0) if bias_needs else None
