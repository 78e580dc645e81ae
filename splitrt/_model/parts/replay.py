"""Entering the user's step again for a replayed batch, beside the fresh batch that is under way."""

from typing import Any

from torch.nn import Parameter

from splitrt._errors import InputError
from splitrt._model.layer import Outcome
from splitrt._model.parts.activation_cache import PartWithShortcut
from splitrt._model.parts.part import Part


class Reentry:
    """`enter` runs the step up to where it hands over to part-1's layers, and `last` finishes it."""

    def __init__(self, first: Part, last: Part) -> None:
        self._first, self.last = first, last.with_own_flight()
        layer, held = first.layers[0], first.tensors
        self._buffers = [name for name in (*layer.state, *layer.constants) if not isinstance(held[name], Parameter)]

    def enter(self, batch: Any, seed: int) -> None:
        """It gets copies of the buffers, so that part-1 stays as it is."""
        tensors = self._first.tensors | {name: self._first.tensors[name].clone() for name in self._buffers}
        if isinstance(PartWithShortcut(self.last.beside(0, 1, tensors), lambda _: ())(batch, seed), Outcome):
            raise InputError("The step passes over a batch that it took before. Set train.replay = 0.")

    def forget_gradients(self) -> None:
        """Those that reached part-1 past the helper, as through a tied weight."""
        for parameter in self._first.trained().values():
            parameter.grad = None
