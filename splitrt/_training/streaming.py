"""A part that takes and gives each batch in micro-batches.

    pieces in -> head, one by one -> join -> core, as a whole -> divide -> tail, one by one -> pieces out

The backward pass goes the same way in reverse. A part without a barrier is all head. With one piece it is all core.

A batch that the step passes over before it calls the model still goes there and back, as one piece without tensors.
So the order of the tasks and the steps is the same as for any other.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from torch import Tensor

from splitrt._kernels.deferred import DeferredGradients, deferring
from splitrt._model.layer import Outcome
from splitrt._model.part import Part
from splitrt._model.pieces import Tensors, detached, divide, join
from splitrt._types.micro_batches import WHOLE, Core, Piece, find_core, gives_pieces

#: One per tensor on a cut; None where there is no gradient.
Gradients = Sequence[Tensor | None]
#: What leaves a part, piece by piece. The work that is left for a piece is done as the iteration reaches it.
Forward = Iterable[tuple[Piece, Tensors]]
Backward = Iterable[tuple[Piece, Gradients]]

_NOTHING = ((WHOLE, ()),)


class _Pass(NamedTuple):
    """One forward pass that awaits its backward pass."""

    inputs: Tensors
    outputs: Tensors


class StreamedPart:
    """Runs one batch at a time through a part, in pieces wherever its layers allow that.

    A call gives out the one piece that it took in, or nothing before the last piece and then all of them.
    """

    def __init__(
        self,
        part: Part,
        autocast: Callable[[], AbstractContextManager[Any]] = nullcontext,
        micro_batches: int = 1,
        heavy: Collection[int] = (),
    ) -> None:
        """The `heavy` layers take whole batches although they could take pieces."""
        self.part, self._autocast = part, autocast
        layers, start, stop = part.layers, part.start, part.stop
        core = find_core(layers, start, stop, heavy) if micro_batches > 1 else Core(start, stop)
        self._most_pieces_out = micro_batches if gives_pieces(layers, start, stop, heavy) else 1
        self._head = part.section(start, core.start) if start < core.start else None
        self._core = part.section(*core) if core.start < core.stop else None
        self._tail = part.section(core.stop, stop) if core.stop < stop else None
        self._before_core, self._core_end = layers[core.start - 1], layers[core.stop - 1]
        #: The weight gradients that the backward passes have put off.
        self.deferred = DeferredGradients()
        #: By the number of their piece.
        self._heads: dict[int, _Pass] = {}
        self._tails: dict[int, _Pass] = {}
        #: Piece by piece, what entered the core and what left it; and the gradients of the latter, in one row.
        self._core_inputs: list[Tensors] = []
        self._core_outputs: list[Tensors] = []
        self._core_gradients: list[Tensor | None] = []
        self._is_empty = False

    def forward(self, piece: Piece, values: Any, seed: int) -> Forward:
        """Take in the next piece. Part-1 takes the batch itself, as one piece."""
        self._is_empty = self.part.start > 0 and not values
        if self._is_empty:
            return _NOTHING
        if self._core is None:
            assert self._head
            outputs = self._run(self._head, values, seed)
            self._heads[piece.number] = _Pass(values, outputs)
            return [(piece, outputs)]
        outputs = self._run_up_to_tail(piece, values, seed)
        if outputs is None:
            return []
        if isinstance(outputs, Outcome):
            self._is_empty = True
            return _NOTHING
        self._core_outputs = divide(outputs, self._core_end, self._most_pieces_out)
        count = len(self._core_outputs)
        return ((Piece(number, count), self._run_tail(number, seed)) for number in range(count))

    def backward(self, piece: Piece, gradients: Gradients, *, defers: bool = False) -> Backward:
        """Take in the gradients of the next piece that `forward` gave out.

        If it `defers`, weight gradients are left in `deferred`, so that the input gradient can be sent first.
        """
        if self._is_empty:
            return _NOTHING
        if self._core is None:
            return [(piece, self._backward_head(piece.number, gradients, defers))]
        if self._tail:
            passed = self._tails.pop(piece.number)
            self._backward(passed.outputs, gradients, defers)
            gradients = _gradients_of(passed.inputs)
        self._core_gradients += gradients
        if not piece.is_last:
            return []
        self._backward([tensor for each in self._core_outputs for tensor in each], self._core_gradients, defers)
        return self._leave_core(defers)

    def turn(self, piece: Piece, values: Tensors, seed: int, *, defers: bool) -> tuple[float | None, Backward]:
        """Part-3 takes in the next piece. After the last come the whole batch's loss and each piece's gradients.

        The loss is None if the step passed the batch over.
        """
        if not values:
            return None, _NOTHING
        outcome = self._run_up_to_tail(piece, values, seed)
        if outcome is None:
            return None, []
        with self._deferring(defers):
            self.part.backward_from(outcome.loss)
        return None if outcome.skipped else outcome.loss.item(), self._leave_core(defers)

    def _run_up_to_tail(self, piece: Piece, values: Any, seed: int) -> Any:
        """What the core gives, once the last piece is there."""
        assert self._core
        if self.part.start == 0:
            return self._run(self._core, values, seed)
        outputs = self._run(self._head, values, seed) if self._head else values
        self._heads[piece.number] = _Pass(values, outputs)
        self._core_inputs.append(detached(outputs) if self._head else values)
        return self._run(self._core, join(self._core_inputs, self._before_core), seed) if piece.is_last else None

    def _run_tail(self, number: int, seed: int) -> Tensors:
        if self._tail is None:
            return self._core_outputs[number]
        inputs = detached(self._core_outputs[number])
        self._tails[number] = _Pass(inputs, self._run(self._tail, inputs, seed))
        return self._tails[number].outputs

    def _leave_core(self, defers: bool) -> Backward:
        gradients, count = list(map(_gradients_of, self._core_inputs)), len(self._core_inputs)
        self._core_inputs, self._core_outputs, self._core_gradients = [], [], []
        # Each is popped, so that its memory is free once its piece has left.
        pieces = (Piece(number, count) for number in range(count))
        return ((piece, self._backward_head(piece.number, gradients.pop(0), defers)) for piece in pieces)

    def _backward_head(self, number: int, gradients: Gradients, defers: bool) -> Gradients:
        passed = self._heads.pop(number)
        if self._head:
            self._backward(passed.outputs, gradients, defers)
        return _gradients_of(passed.inputs)

    def _run(self, section: Part, values: Any, seed: int) -> Any:
        with self._autocast():
            return section(values, seed)

    def _backward(self, outputs: Tensors, gradients: Gradients, defers: bool) -> None:
        with self._deferring(defers):
            self.part.backward(outputs, gradients)

    def _deferring(self, defers: bool) -> AbstractContextManager[Any]:
        return deferring(self.deferred) if defers else nullcontext()


def _gradients_of(leaves: Tensors) -> Gradients:
    return [leaf.grad for leaf in leaves]
