"""A batch's entry into part-1: the point at which the user's step has handed over all that the layers will get."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from splitrt._model.layer import Outcome
from splitrt._model.packing import UnpackableError, pack
from splitrt._model.part import Part


class Entry(NamedTuple):
    """The tensors that the layers get, and all their other arguments as text."""

    tensors: list[Tensor]
    layout: str


class Shortcut(Protocol):
    """Decides what leaves part-1. Each batch is first shown to `instead`, and to `after` only if that gave None."""

    def instead(self, entry: Entry | None) -> Sequence[Tensor] | None:
        """What is to leave without the layers having run. `entry` is None if its values cannot be described."""

    def after(self, outputs: Sequence[Tensor]) -> Sequence[Tensor]:
        """What is to leave, given what the layers made."""


class _AnsweredError(Exception):
    """Unwinds the first layer. The user's step stays suspended, and part-3 finishes it as always."""

    def __init__(self, answer: Sequence[Tensor]) -> None:
        self.answer = answer


class PartWithShortcut(Part):
    """A part-1 that always begins the user's step, and runs its layers only if the shortcut has no answer."""

    def __init__(self, part: Part, shortcut: Shortcut) -> None:
        vars(self).update(vars(part))
        self._shortcut = shortcut

    def section(self, start: int, stop: int) -> Part:
        assert (start, stop) == (self.start, self.stop), "a shortcut takes whole batches"
        return self

    def snapshot(self) -> Part:
        """It trains nothing, so no step can come between its two passes."""
        return self

    def __call__(self, values: Any, seed: int | None, after_layer: Callable[[list[Any]], None] | None = None) -> Any:
        try:
            with self._watching_entry():
                outputs = super().__call__(values, seed, after_layer)
        except _AnsweredError as answered:
            return tuple(answered.answer)
        return outputs if isinstance(outputs, Outcome) else tuple(self._shortcut.after(outputs))

    @contextmanager
    def _watching_entry(self) -> Iterator[None]:
        flight = self._copy.flight
        flight.on_entry = self._ask_shortcut
        try:
            yield
        finally:
            flight.on_entry = None

    def _ask_shortcut(self, values: list[Any]) -> None:
        try:
            entry = Entry(*pack(values))
        except UnpackableError:
            entry = None
        if (answer := self._shortcut.instead(entry)) is not None:
            raise _AnsweredError(answer)
