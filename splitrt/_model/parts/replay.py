"""Entering the user's step again for a replayed batch, beside the fresh batch that is under way."""

from typing import Any

from splitrt._errors import InputError
from splitrt._model.layer import Outcome
from splitrt._model.parts.activation_cache import PartWithShortcut
from splitrt._model.parts.part import Part


class Reentry:
    """`enter` runs the step up to where it hands over to part-1's layers, and `last` finishes it."""

    def __init__(self, first: Part, last: Part) -> None:
        self._first, self.last = first, last.with_own_flight()

    def enter(self, batch: Any, seed: int) -> None:
        beginning = PartWithShortcut(self.last.throwaway_first_layer(), lambda _: ())
        if isinstance(beginning(batch, seed), Outcome):
            raise InputError("The step passes over a batch that it took before. Set train.replay = 0.")

    def forget_gradients(self) -> None:
        """Those that reached part-1 past the helper, as through a tied weight."""
        for parameter in self._first.trained().values():
            parameter.grad = None
