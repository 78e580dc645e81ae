"""A part that takes and gives each batch in micro-batches.

    micro-batches in -> head, one by one -> join -> core, as a whole -> divide -> tail, one by one -> micro-batches out

The backward pass goes the same way in reverse. A part without a barrier is all head. For a whole batch it is all core.

A batch that the step passes over before it calls the model still goes there and back, whole and without tensors.
So the order of the tasks and the steps is the same as for any other.
"""

from collections.abc import Callable, Collection, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

from torch import Tensor

from splitrt._kernels.deferred import DeferredGradients, deferring
from splitrt._model.layer import Outcome
from splitrt._model.parts.micro_batches import Tensors, detached, divide, join
from splitrt._model.parts.part import Part
from splitrt._types.micro_batches import WHOLE, Core, MicroBatch, find_core, gives_micro_batches

#: One per tensor on a cut; None where there is no gradient.
Gradients = Sequence[Tensor | None]
#: What leaves a part, in micro-batches. The work that is left for each is done as the iteration reaches it.
Forward = Iterable[tuple[MicroBatch, Tensors]]
Backward = Iterable[tuple[MicroBatch, Gradients]]

_NOTHING = ((WHOLE, ()),)


class _Pass(NamedTuple):
    """One forward pass that awaits its backward pass."""

    inputs: Tensors
    outputs: Tensors


class StreamedPart:
    """Runs one batch at a time through a part, in micro-batches wherever its layers allow that.

    A call gives out the one micro-batch that it took in, or nothing before the last micro-batch and then all of them.
    """

    def __init__(
        self,
        part: Part,
        autocast: Callable[[], AbstractContextManager[Any]] = nullcontext,
        micro_batches: int = 1,
        heavy: Collection[int] = (),
    ) -> None:
        """The `heavy` layers take whole batches although they could take micro-batches."""
        self.part, self._autocast = part, autocast
        layers, start, stop = part.layers, part.start, part.stop
        core = find_core(layers, start, stop, heavy) if micro_batches > 1 else Core(start, stop)
        self._most_micro_batches_out = micro_batches if gives_micro_batches(layers, start, stop, heavy) else 1
        self._head = part.section(start, core.start) if start < core.start else None
        self._core = part.section(*core) if core.start < core.stop else None
        self._tail = part.section(core.stop, stop) if core.stop < stop else None
        self._before_core, self._core_end = layers[core.start - 1], layers[core.stop - 1]
        #: The weight gradients that the backward passes have put off.
        self.deferred = DeferredGradients()
        #: By the number of their micro-batch.
        self._heads: dict[int, _Pass] = {}
        self._tails: dict[int, _Pass] = {}
        #: For each micro-batch, what entered the core and what left it; and the gradients of the latter, in one row.
        self._core_inputs: list[Tensors] = []
        self._core_outputs: list[Tensors] = []
        self._core_gradients: list[Tensor | None] = []
        self._is_empty = False

    def forward(self, micro_batch: MicroBatch, values: Any, seed: int) -> Forward:
        """Take in the next micro-batch. Part-1 takes the batch itself, whole."""
        self._is_empty = self.part.start > 0 and not values
        if self._is_empty:
            return _NOTHING
        if self._core is None:
            assert self._head
            outputs = self._run(self._head, values, seed)
            self._heads[micro_batch.number] = _Pass(values, outputs)
            return [(micro_batch, outputs)]
        outputs = self._run_up_to_tail(micro_batch, values, seed)
        if outputs is None:
            return []
        if isinstance(outputs, Outcome):
            self._is_empty = True
            return _NOTHING
        self._core_outputs = divide(outputs, self._core_end, self._most_micro_batches_out)
        count = len(self._core_outputs)
        return ((MicroBatch(number, count), self._run_tail(number, seed)) for number in range(count))

    def backward(self, micro_batch: MicroBatch, gradients: Gradients, *, defers: bool = False) -> Backward:
        """Take in the gradients of the next micro-batch that `forward` gave out.

        If it `defers`, weight gradients are left in `deferred`, so that the input gradient can be sent first.
        """
        if self._is_empty:
            return _NOTHING
        if self._core is None:
            return [(micro_batch, self._backward_head(micro_batch.number, gradients, defers))]
        if self._tail:
            passed = self._tails.pop(micro_batch.number)
            self._backward(passed.outputs, gradients, defers)
            gradients = _gradients_of(passed.inputs)
        self._core_gradients += gradients
        if not micro_batch.is_last:
            return []
        self._backward([tensor for each in self._core_outputs for tensor in each], self._core_gradients, defers)
        return self._leave_core(defers)

    def turn(
        self, micro_batch: MicroBatch, values: Tensors, seed: int, *, defers: bool
    ) -> tuple[float | None, Backward]:
        """Part-3 takes in the next micro-batch. After the last come the batch's loss and the gradients of each.

        The loss is None if the step passed the batch over.
        """
        if not values:
            return None, _NOTHING
        outcome = self._run_up_to_tail(micro_batch, values, seed)
        if outcome is None:
            return None, []
        with self._deferring(defers):
            self.part.backward_from(outcome.loss)
        return None if outcome.skipped else outcome.loss.item(), self._leave_core(defers)

    def _run_up_to_tail(self, micro_batch: MicroBatch, values: Any, seed: int) -> Any:
        """What the core gives, once the last micro-batch is there."""
        assert self._core
        if self.part.start == 0:
            return self._run(self._core, values, seed)
        outputs = self._run(self._head, values, seed) if self._head else values
        self._heads[micro_batch.number] = _Pass(values, outputs)
        self._core_inputs.append(detached(outputs) if self._head else values)
        return self._run(self._core, join(self._core_inputs, self._before_core), seed) if micro_batch.is_last else None

    def _run_tail(self, number: int, seed: int) -> Tensors:
        if self._tail is None:
            return self._core_outputs[number]
        inputs = detached(self._core_outputs[number])
        self._tails[number] = _Pass(inputs, self._run(self._tail, inputs, seed))
        return self._tails[number].outputs

    def _leave_core(self, defers: bool) -> Backward:
        gradients, count = list(map(_gradients_of, self._core_inputs)), len(self._core_inputs)
        self._core_inputs, self._core_outputs, self._core_gradients = [], [], []
        # Each is popped, so that its memory is free once its micro-batch has left.
        micro_batches = (MicroBatch(number, count) for number in range(count))
        return (
            (micro_batch, self._backward_head(micro_batch.number, gradients.pop(0), defers))
            for micro_batch in micro_batches
        )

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
