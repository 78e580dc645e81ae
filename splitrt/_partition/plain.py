"""The user's model as plain PyTorch runs it, which is what every cut model is held to."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from splitrt._data.seeds import seeded
from splitrt._partition.layer import Loop, Outcome
from splitrt._partition.slots import Slots
from splitrt._patches.placement import OnDevice
from splitrt._tree import map_leaves


class PlainModel:
    """Runs the user's step on the real model, and can undo whatever that changed."""

    def __init__(self, module: nn.Module, slots: Slots, loop: Loop, *, has_weights: bool = True) -> None:
        """Unless it `has_weights`, the parameters are blank pages that must never be written."""
        self.module, self.slots, self.loop = module, slots, loop
        # Hooks too: transformers adds some on a first call, and would add them again once its note of that is undone.
        self._attributes: list[tuple[dict[Any, Any], dict[Any, Any]]] = [
            (holder, dict(holder))
            for inner in module.modules()
            for holder in (vars(inner), inner._parameters, inner._buffers, inner._forward_hooks)
        ]
        self._tensors = slots.pick(slots.names)
        kept = slots.names if has_weights else slots.buffers + slots.constants
        self._values = {name: slots[name].detach().clone() for name in kept}

    def step(self, batch: Any) -> Outcome:
        """The step of the model's present mode. It gets a copy of the batch, as it may overwrite it."""
        with OnDevice("cpu"):
            return (self.loop.step if self.module.training else self.loop.evaluate)(self.module, copy_of(batch))

    def changed(self, names: list[str]) -> list[str]:
        """Those of `names` whose values are no longer the first ones."""
        return [name for name in names if not _is_same(self.slots[name], self._values[name])]

    def restore_tensors(self) -> None:
        for name, tensor in self._tensors.items():
            self.slots[name] = tensor
            if isinstance(tensor, nn.Parameter):
                tensor.grad = None
            if name in self._values:
                tensor.data = self._values[name].clone()

    def restore(self) -> None:
        for holder, first in self._attributes:
            holder.clear()
            holder.update(first)
        self.restore_tensors()

    @contextmanager
    def undisturbed(self, seed: int = 0) -> Iterator[None]:
        """Run with fixed random numbers, and leave the model and all generators as they were."""
        try:
            with seeded(seed), torch.enable_grad():
                yield
        finally:
            self.restore()


def copy_of(batch: Any) -> Any:
    return map_leaves(lambda tensor: tensor.detach().clone(), batch)


def _is_same(now: Any, first: Tensor) -> bool:
    if not isinstance(now, Tensor) or now.shape != first.shape:
        return False
    now, first = now.detach().to_dense(), first.to_dense()
    return torch.equal(now, first) or bool(((now == first) | (now.isnan() & first.isnan())).all())
