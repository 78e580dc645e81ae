"""The user's model as plain PyTorch runs it, which is what every cut model is held to."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from splitrt._data.seeds import seeded
from splitrt._model.building.frozen_file import FrozenFile
from splitrt._model.building.tensor_slots import Slots, Snapshot, State
from splitrt._model.layer import Loop, Outcome
from splitrt._patches.placement import OnDevice
from splitrt._tree import map_leaves
from splitrt._types.batch import Example

#: Numbers of steps after which code that reads a counter may act otherwise. It may count before it looks, or after.
#: The last is a multiple of every number up to 16.
AGES = [10**power - less for power in range(1, 7) for less in (1, 0)] + [720_719, 720_720]


class TrialBatch(NamedTuple):
    """A small batch to try a model on."""

    example: Example
    batch: Any


class PlainModel:
    """Runs the user's step on the real model, and can undo whatever that changed."""

    def __init__(
        self, module: nn.Module, slots: Slots, loop: Loop, file: FrozenFile | None = None, *, has_weights: bool = True
    ) -> None:
        """Unless it `has_weights`, the parameters are blank pages that must never be written."""
        self.module, self.slots, self.loop = module, slots, loop
        self._snapshot = Snapshot(module)
        #: The model's counters of steps, and by how much each step moves them.
        self.counters: dict[str, Tensor] = {}
        self._tensors = slots.pick(slots.names)
        self.trained = {name for name in slots.parameters if slots[name].requires_grad}
        kept = slots.names if has_weights else slots.buffers + slots.constants
        self._file = file or FrozenFile({})
        #: The weights whose first values are the file's, and so need no copy in memory.
        self._filed = self._file.mapped(self._file.unchanged(self._tensors))
        self._values = self._filed | {name: slots[name].detach().clone() for name in kept if name not in self._filed}

    def step(self, batch: Any) -> Outcome:
        """The step of the model's present mode. It gets a copy of the batch, as it may overwrite it."""
        with OnDevice("cpu"):
            return (self.loop.step if self.module.training else self.loop.evaluate)(self.module, copy_of(batch))

    @property
    def ages(self) -> list[int]:
        return AGES if self.counters else []

    def first_value(self, name: str) -> Tensor:
        return self._values[name]

    def changed(self, names: list[str]) -> list[str]:
        """Those of `names` whose values are no longer the first ones."""
        same = set(self._file.unchanged(self.slots.pick(name for name in names if name in self._filed)))
        return [name for name in names if name not in same and not is_same(self.slots[name], self._values[name])]

    def restore_tensors(self, names: list[str]) -> None:
        mapped = self._file.mapped(name for name in names if name in self._filed)
        for name in names:
            tensor = self.slots[name] = self._tensors[name]
            if isinstance(tensor, nn.Parameter):
                tensor.grad, tensor.requires_grad = None, name in self.trained
            if name in mapped:
                self._file.drop(name, tensor)  # A part or a graph may still refer to these pages.
                tensor.data = mapped[name]
            elif name in self._values:
                tensor.data = self._values[name].clone()

    def restore_constants(self, names: list[str]) -> None:
        """Undo all changes to tensors, and to the attributes of the modules that own these constants."""
        self._snapshot.restore(self.slots.owners[name] for name in names)
        self.restore_tensors(self.slots.names)

    def restore(self) -> None:
        self._snapshot.restore()
        self.restore_tensors(self.slots.names)

    def reload(self, state: State) -> None:
        """As a new model that has loaded this state."""
        self.restore()
        for name, tensor in state.items():
            self.slots[name].data = tensor.detach().clone()

    @contextmanager
    def undisturbed(self, seed: int = 0, age: int = 0) -> Iterator[None]:
        """Run with fixed random numbers, as if `age` steps had passed. Leave the model and generators as they were."""
        try:
            for name, rate in self.counters.items() if age else ():
                self.slots[name].data = self._values[name] + age * rate
            with seeded(seed), torch.enable_grad():
                yield
        finally:
            self.restore()


def copy_of(batch: Any) -> Any:
    return map_leaves(lambda tensor: tensor.detach().clone(), batch)


def is_same(now: Any, first: Tensor) -> bool:
    if not isinstance(now, Tensor) or now.shape != first.shape:
        return False
    now = now.detach()
    if first.layout != torch.strided:
        return now.layout == first.layout and not (now.to_sparse() - first.to_sparse()).coalesce().values().any()
    return torch.equal(now, first) or bool(((now == first) | (now.isnan() & first.isnan())).all())
