"""A batch's entry into part-1: the point at which the user's step has handed over all that the layers will get."""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor

from splitrt._model.layer import Outcome
from splitrt._model.parts.micro_batches import Tensors
from splitrt._model.parts.packing import UnpackableError, pack
from splitrt._model.parts.part import Part


class Entry(NamedTuple):
    """The tensors that the layers get, and all their other arguments as text."""

    tensors: list[Tensor]
    layout: str


class _AnsweredError(Exception):
    """Unwinds the first layer. The user's step stays suspended, and part-3 finishes it as always."""

    def __init__(self, answer: Tensors) -> None:
        self.answer = answer


class PartWithShortcut(Part):
    """A part-1 that always begins the user's step, and runs its layers only if the shortcut has no answer."""

    def __init__(
        self,
        part: Part,
        instead: Callable[[Entry | None], Tensors | None],
        after: Callable[[Tensors], Tensors] = tuple,
    ) -> None:
        """`instead` may answer with what is to leave. It gets None if the entry's values cannot be described.

        Only if it gives None do the layers run, and `after` then turns what they made into what is to leave.
        """
        vars(self).update(vars(part))
        self._instead, self._after = instead, after

    def section(self, start: int, stop: int) -> Part:
        assert (start, stop) == (self.start, self.stop), "a shortcut takes whole batches"
        return self

    def snapshot(self) -> Part:
        """It trains nothing, so no step can come between its two passes."""
        return self

    def __call__(self, values: Any, seed: int | None, after_layer: Callable[[list[Any]], None] | None = None) -> Any:
        self._copy.flight.on_entry = self._ask_shortcut
        try:
            outputs = super().__call__(values, seed, after_layer)
        except _AnsweredError as answered:
            return tuple(answered.answer)
        finally:
            self._copy.flight.on_entry = None
        return outputs if isinstance(outputs, Outcome) else tuple(self._after(outputs))

    def _ask_shortcut(self, values: list[Any]) -> None:
        try:
            entry = Entry(*pack(values))
        except UnpackableError:
            entry = None
        if (answer := self._instead(entry)) is not None:
            raise _AnsweredError(answer)
