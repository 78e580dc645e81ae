"""One forward pass over a full batch, which shows what each layer uses, keeps and hands on."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.multiprocessing.reductions import StorageWeakRef
from torch.overrides import TorchFunctionMode

from splitrt._partition.example import TensorSpec
from splitrt._partition.lean import replaced
from splitrt._partition.packing import UnpackableError, pack
from splitrt._partition.part import run_step
from splitrt._partition.slots import Slots
from splitrt._partition.steps import Step, is_built_in
from splitrt._tree import size_bytes, tensors
from splitrt._types.outline import LayerOutline


class _Watch(TorchFunctionMode):
    """Sees the tensors that a layer touches, also those that it reaches through a closure or another module."""

    def __init__(self, names: dict[int, str]) -> None:
        super().__init__()
        self._names = names
        self.used: dict[str, None] = {}
        self.widest_bytes = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        operands = list(tensors([args, kwargs]))
        self.note(operands)
        result = func(*args, **(kwargs or {}))
        for tensor in tensors(result):
            if tensor._base is None and id(tensor) not in self._names:
                self.widest_bytes = max(self.widest_bytes, size_bytes(tensor))
        return result

    def note(self, found: Sequence[Tensor]) -> None:
        # Torch 2.3 does not show the slicing of a parameter, only the view that comes of it.
        touched = (id(each) for tensor in found for each in (tensor, tensor._base))
        self.used.update((self._names[each], None) for each in touched if each in self._names)


class _Saved:
    """Adds up what autograd would keep, each storage once, and keeps none of it."""

    def __init__(self, state: Sequence[Tensor]) -> None:
        self._seen: dict[int, Any] = {}
        self.total_bytes = 0
        for tensor in state:
            self.add(tensor)
        self.total_bytes = 0

    @contextmanager
    def counting(self) -> Iterator[None]:
        # Old versions of vmap, which transformers makes its masks with, refuse hooks that would not disturb them.
        tolerant = replaced(torch.autograd.graph, "disable_saved_tensors_hooks", lambda _: nullcontext())
        with torch.autograd.graph.saved_tensors_hooks(self.add, _never), tolerant:
            yield

    def add(self, tensor: Tensor) -> None:
        if tensor.layout != torch.strided:
            return
        # A weak reference also keeps the storage's identity from being reused.
        reference = StorageWeakRef(tensor.untyped_storage())
        if self._seen.setdefault(reference.cdata, reference) is reference:
            self.total_bytes += tensor.untyped_storage().nbytes()


class _Crossed(NamedTuple):
    """Tells whether a tensor was overwritten since it crossed a cut, without keeping its values."""

    emptied: Tensor
    version: int
    address: int

    @classmethod
    def of(cls, tensor: Tensor) -> "_Crossed":
        emptied = tensor.detach()  # It shares the count of changes, also once its data is replaced.
        if tensor.layout != torch.strided:
            return cls(emptied, tensor._version, id(tensor))
        emptied.data = tensor.new_empty(0)
        return cls(emptied, tensor._version, tensor.untyped_storage().data_ptr())


def survey(steps: Sequence[Step], slots: Slots, inputs: Any) -> list[LayerOutline]:
    held = slots.pick(slots.parameters + slots.buffers + slots.constants)
    names = {id(tensor): name for name, tensor in held.items()}
    constants = set(slots.constants)
    saved = _Saved([*held.values(), *tensors(inputs)])
    layers, crossed = [], []
    values: list[Any] = []
    for step in steps:
        watch, saved_before = _Watch(names), saved.total_bytes
        modules = [inner for module in step.modules for inner in module.modules()]
        for module in modules:  # Also what this batch leaves unused, as another may take another branch.
            watch.note(list(tensors(vars(module))))
        with torch.enable_grad(), saved.counting(), watch:
            values = run_step(step, values, inputs)
        watch.note(list(tensors(values)))
        layer = LayerOutline(
            name=step.name,
            state=[name for name in watch.used if name not in constants],
            constants=[name for name in watch.used if name in constants],
            python_random=not modules or not all(map(is_built_in, modules)),
            saved_bytes=saved.total_bytes - saved_before,
            widest_bytes=watch.widest_bytes,
        )
        crossed.append([_Crossed.of(tensor) for tensor in _note_output(layer, values)])
        layers.append(layer)
    for layer, crossing in zip(layers, crossed, strict=True):
        overwritten = [each.address for each in crossing if each.emptied._version != each.version]
        layer.overwritten = bool(overwritten)
        if len(set(overwritten)) < len(overwritten):
            layer.can_cut_after = False  # Views of one tensor would no longer see each other's changes.
    layers[-1].can_cut_after = True
    return layers


def _never(_: None) -> Tensor:
    raise RuntimeError("its forward pass computes gradients")


def _note_output(layer: LayerOutline, values: list[Any]) -> list[Tensor]:
    try:
        found, layout = pack(values)
        if len(found) != len(values) or not all(isinstance(value, Tensor) for value in values):
            layer.layout = layout
    except UnpackableError:
        found, layer.can_cut_after = list(tensors(values)), False
    layer.output = [TensorSpec.of(tensor) for tensor in found]
    return found


def find_ties(steps: Sequence[Step], layers: Sequence[LayerOutline]) -> list[tuple[int, int]]:
    first_user: dict[str, int] = {}
    ties = {(0, index) for index, step in enumerate(steps) if step.reads_inputs}
    for index, layer in enumerate(layers):
        ties.update((first_user.setdefault(name, index), index) for name in layer.state)
    return sorted((first, second) for first, second in ties if first != second)
