"""A short round, an evaluation and the next round's first step: as plain PyTorch, and as devices would run them.

After each step has been compared, the cut model takes the plain one's gradients and buffers. Otherwise a deep model
would blow rounding up, step by step, until it could not be told from a fault.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from splitrt._data.seeds import seeded
from splitrt._model.building.tensor_slots import State
from splitrt._model.checks.plain_model import PlainModel, copy_of, is_same
from splitrt._model.layer import Loop, Outcome
from splitrt._model.parts.part import Part, as_received
from splitrt._model.parts.skeleton import Skeleton
from splitrt._tree import tensors
from splitrt._types.outline import CallsRoute, Outline

#: Of a tensor's largest value. The same operations run on both sides, but a cut changes the order of some sums.
_TOLERANCE = {torch.float16: 2e-2, torch.bfloat16: 1e-1}
_DEFAULT_TOLERANCE = 1e-3
#: A gradient that is zero in theory, as that of a bias before a norm, is all rounding. It is measured against this
#: share of the model's largest gradient.
_GRADIENT_FLOOR = 1e-2
_MOST_OPERATIONS = 2_000_000

#: From the tensors that one part sends, to those that the next one gets.
Receive = Callable[[Sequence[Tensor]], tuple[Tensor, ...]]


class MismatchError(Exception):
    """The cut model computes something else than the original."""


class Rehearsal:
    """Holds a cut model to the plain one. `client` and `helper` share nothing, as two devices' builds would not."""

    def __init__(self, plain: PlainModel, client: Skeleton, helper: Skeleton, batches: Sequence[Any]) -> None:
        self._plain, self._client, self._helper, self._batches = plain, client, helper, batches
        self._outline = client.outline

    def run(self) -> None:
        """Raises MismatchError."""
        try:
            self._run(as_received)
        except MismatchError:
            # A cut makes tensors contiguous. On channels-last ones, other kernels then run, which round and draw
            # otherwise. That is no fault, so it is taken out of the comparison.
            self._run(_with_same_strides)

    def _run(self, receive: Receive) -> None:
        *first_round, last = enumerate(self._batches)
        for cuts in _widest_cuts(self._outline):
            with self._plain.undisturbed():
                parts = self._parts(*cuts)
                all(self._compare_step(parts, batch, seed, receive) for seed, batch in first_round)
                self._end_round(parts)
                del parts
                self._compare_step(self._parts(*cuts), last[1], last[0], receive)
            for seed, age in enumerate(self._plain.ages):
                with self._plain.undisturbed(age=age):
                    self._compare_step(self._parts(*cuts), self._batches[0], seed, receive)

    def _parts(self, a: int, b: int) -> list[Part]:
        """The client's two parts, and between them the helper's, cut again wherever a cut may be."""
        layers, slots = self._outline.layers, self._plain.slots
        state = slots.pick(slots.state_names)
        edges = self._outline.edges(a, b)
        first, last = self._client.parts([(0, a), (b, len(layers))], state, "cpu")
        return [first, *self._helper.parts(list(pairwise(edges)), state, "cpu"), last]

    def _compare_step(self, parts: list[Part], batch: Any, seed: int, receive: Receive) -> bool:
        """Returns False once the numbers are no longer finite, after which nothing can be learned."""
        training, slots = self._outline.training, self._plain.slots
        with self._drawing(seed):
            expected = self._plain.step(batch)
            if training and expected.loss.requires_grad:
                expected.loss.backward()
        with self._drawing(seed), parts[1].holding():
            actual = run_parts(parts, copy_of(batch), None, backward=training, receive=receive)
        if expected.skipped != actual.skipped:
            raise MismatchError("only one of them passes the batch over")
        if expected.skipped:
            return True
        _compare_outcomes(expected, actual, "" if training else " in evaluation mode")
        if not training:
            return True
        is_finite = math.isfinite(expected.loss.item())
        del expected, actual
        trained = {name: parameter for part in parts for name, parameter in part.trained().items()}
        originals = {name: slots[name] for name in slots.parameters if slots[name].requires_grad}
        _compare_gradients(originals, trained)
        for name, parameter in trained.items():
            parameter.grad = originals[name].grad
        _optimize(self._plain.loop, originals)
        for part in parts:  # A weight that two parts share takes one step.
            _optimize(self._plain.loop, {name: held for name, held in part.trained().items() if held.grad is not None})
        self._compare_tensors(parts)
        return is_finite

    @contextmanager
    def _drawing(self, seed: int) -> Iterator[None]:
        """Both sides must draw the same random numbers, also where calls that were put off run in another order."""
        reorders = isinstance(self._outline.route, CallsRoute)
        with seeded(seed), _SameDraws(seed) if reorders else nullcontext():
            yield

    def _compare_tensors(self, parts: list[Part]) -> None:
        slots, frozen = self._plain.slots, set(self._outline.frozen)
        held = [parts[0].tensors, parts[1].tensors]
        for copy in held:
            for name, tensor in copy.items():
                if name in frozen or not isinstance(slots[name], Tensor):
                    continue
                if name not in slots.constants or sum(name in each for each in held) == 1:
                    _compare(name, slots[name].detach(), tensor.detach())
                    tensor.data = slots[name].detach().clone()
        absent = [name for name in slots.state_names if not any(name in copy for copy in held)]
        for name in self._plain.changed(absent):
            raise MismatchError(f"{name} changes in plain PyTorch, but in no layer")

    def _end_round(self, parts: list[Part]) -> None:
        """The coordinator evaluates a fresh model with the devices' state in it, and the next round begins with one."""
        if not self._outline.training:
            return
        plain, batch, expected = self._plain, self._batches[0], None
        # Evaluation may read a constant that training has changed. A model that is loaded from its file lacks it too.
        if not plain.changed(plain.slots.constants):
            # Not every step works in evaluation mode, and a job that does not evaluate needs none.
            with suppress(Exception):
                expected = _evaluate(plain, batch)
        frozen = set(self._outline.frozen)
        state = {name: tensor for part in parts for name, tensor in part.state.items() if name not in frozen}
        plain.reload(state)
        if expected is not None:
            _compare_outcomes(expected, _evaluate(plain, batch), " in evaluation mode")
            plain.reload(state)


class _SameDraws(TorchFunctionMode):
    """Every operation draws from the same state of the generator, so that their order does not matter."""

    def __init__(self, seed: int) -> None:
        super().__init__()
        self._seed, self._count = seed, 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self._count += 1
        if self._count > _MOST_OPERATIONS:
            raise MismatchError("its step seems to draw random numbers until one suits it, which cannot be rehearsed")
        try:
            return func(*args, **(kwargs or {}))
        finally:
            torch.default_generator.manual_seed(self._seed)


def _widest_cuts(outline: Outline) -> list[tuple[int, int]]:
    """Every legal part-2 lies within one of these."""
    widest: list[tuple[int, int]] = []
    for a, b in outline.widest_cuts():
        if not widest or b > widest[-1][1]:
            widest.append((a, b))
    return widest


def _with_same_strides(sent: Sequence[Tensor]) -> tuple[Tensor, ...]:
    return tuple(tensor.detach().clone().requires_grad_(tensor.requires_grad) for tensor in sent)


def run_parts(
    parts: Sequence[Part], batch: Any, seed: int | None, *, backward: bool = True, receive: Receive = as_received
) -> Outcome:
    """Forward and backward through `parts`, with only copies of values passing between them."""
    crossings = []
    values = batch
    for part in parts[:-1]:
        sent = part(values, seed)
        if isinstance(sent, Outcome):
            return sent
        values = receive(sent)
        crossings.append((part, sent, values))
    outcome = parts[-1](values, seed)
    if backward:
        parts[-1].backward_from(outcome.loss)
        while crossings:
            part, sent, received = crossings.pop()
            part.backward(sent, [tensor.grad for tensor in received])
    return outcome


def _optimize(loop: Loop, parameters: Mapping[str, Any]) -> None:
    """With a new optimizer each time, so that the state of only one is in memory."""
    if optimizer := loop.optimizer(parameters.values()):
        optimizer.step()
    for parameter in parameters.values():
        parameter.grad = None


def _evaluate(plain: PlainModel, batch: Any) -> Outcome:
    plain.module.eval()
    with seeded(0), torch.no_grad():
        return plain.step(batch)


def _compare_outcomes(expected: Outcome, actual: Outcome, when: str) -> None:
    wanted, got = list(tensors(expected.output)), list(tensors(actual.output))
    if len(wanted) != len(got):
        raise MismatchError(f"the number of outputs differs{when}")
    for index, (ours, theirs) in enumerate(zip(wanted, got, strict=True)):
        _compare(f"output {index}{when}", ours.detach(), theirs.detach())
    _compare(f"the loss{when}", expected.loss.detach(), actual.loss.detach())


def _compare_gradients(originals: State, trained: Mapping[str, Tensor]) -> None:
    largest = max((_largest(held.grad.to_dense()) for held in originals.values() if held.grad is not None), default=0)
    for name, original in originals.items():
        wanted, got = original.grad, trained[name].grad if name in trained else None
        if wanted is not None and got is not None:
            _compare(f"the gradient of {name}", wanted.to_dense(), got.to_dense(), _GRADIENT_FLOOR * largest)
        elif wanted is not got:
            raise MismatchError(f"the gradient of {name} is missing on one side")


def _compare(name: str, wanted: Tensor, got: Tensor, least_scale: float = 0.0) -> None:
    if wanted.shape != got.shape:
        raise MismatchError(f"{name} has shape {list(got.shape)}, not {list(wanted.shape)}")
    if is_same(got, wanted):
        return
    wanted, got = wanted.to_dense(), got.to_dense().to(wanted.dtype)
    tolerance = _TOLERANCE.get(wanted.dtype, _DEFAULT_TOLERANCE) if wanted.is_floating_point() else 0.0
    if not torch.allclose(got, wanted, rtol=0, atol=tolerance * max(_largest(wanted), least_scale), equal_nan=True):
        raise MismatchError(f"{name} differs")


def _largest(tensor: Tensor) -> float:
    return float(tensor.abs().nan_to_num(0, 0, 0).max()) if tensor.numel() and tensor.dtype != torch.bool else 0.0
