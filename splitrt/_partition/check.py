"""Compares the model, cut at every legal place and built as a device builds it, with the original."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from splitrt._data.seeds import seeded
from splitrt._partition.part import Part, backward
from splitrt._partition.skeleton import Skeleton
from splitrt._partition.slots import Slots, State
from splitrt._partition.steps import Step
from splitrt._tree import call, map_leaves, tensors

#: Of a tensor's largest value. The same operations run on both sides, but a cut changes the order of some sums.
_TOLERANCE = {torch.float16: 2e-2, torch.bfloat16: 1e-1}
_DEFAULT_TOLERANCE = 1e-3

Results = dict[str, Tensor | None]


class MismatchError(Exception):
    """The cut model computes something else than the original."""


@contextmanager
def undisturbed(slots: Slots) -> Iterator[None]:
    """Run with fixed random numbers, and leave the model's tensors and all generators as they were."""
    stand_ins: State = {name: slots[name].detach().clone() for name in slots.buffers + slots.constants}
    for name in slots.parameters:
        stand_ins[name] = nn.Parameter(slots[name].detach(), slots[name].requires_grad)
    with seeded(0), slots.holding(stand_ins), torch.enable_grad():
        yield


def run_original(module: nn.Module, slots: Slots, inputs: Any) -> Results:
    with undisturbed(slots):
        output = call(module, map_leaves(torch.clone, inputs))
        backward(list(tensors(output)), _probes(output))
        return _results(output, slots.pick(slots.parameters + slots.buffers))


def run_forward(module: nn.Module, slots: Slots, inputs: Any) -> Results:
    with undisturbed(slots), torch.no_grad():
        return _results(call(module, map_leaves(torch.clone, inputs)), {})


def run_cut(skeleton: Skeleton, slots: Slots, inputs: Any) -> Results:
    layers = skeleton.outline.layers
    cuts = [0, *(index + 1 for index, layer in enumerate(layers) if layer.can_cut_after)]
    with undisturbed(slots):
        state = slots.pick(slots.parameters + slots.buffers)
        parts = skeleton.parts(list(pairwise(cuts)), state, "cpu", adopt=True)
        output = train_pass(parts, map_leaves(torch.clone, inputs), None, _probes)
        return _results(output, state | {name: held for part in parts for name, held in part.state.items()})


def train_pass(parts: Sequence[Part], inputs: Any, seed: int | None, seed_gradients: Callable[[Any], Any]) -> Any:
    """Forward and backward through `parts`, with only copies of values passing between them. Returns the output."""
    crossings = []
    values = inputs
    for part in parts[:-1]:
        sent = part(values, seed)
        values = tuple(
            tensor.detach().clone(memory_format=torch.contiguous_format).requires_grad_(tensor.requires_grad)
            for tensor in sent
        )
        crossings.append((sent, values))
    output = parts[-1](values, seed)
    backward(list(tensors(output)), seed_gradients(output))
    while crossings:
        sent, received = crossings.pop()
        backward(sent, [tensor.grad for tensor in received])
    return output


def compare_outputs(expected: Results, output: Any) -> None:
    compare({name: value for name, value in expected.items() if name.startswith("output")}, _results(output, {}))


def check_evaluation(module: nn.Module, slots: Slots, steps: Sequence[Step], inputs: Any) -> None:
    """`module` and `steps` are in evaluation mode."""
    with undisturbed(slots):
        expected = _results(call(module, map_leaves(torch.clone, inputs)), {})
    with undisturbed(slots):
        values: list[Any] = []
        copy = map_leaves(torch.clone, inputs)
        for step in steps:
            values = step.run(values, copy)
    compare(expected, _results(values[0], {}), " in evaluation mode")


def _probes(output: Any) -> list[Tensor]:
    """Gradients for the outputs. Random ones, as equal ones cancel in a softmax."""
    generator = torch.Generator().manual_seed(0)
    return [torch.randn(tensor.shape, generator=generator) for tensor in tensors(output)]


def _results(output: Any, state: Mapping[str, Tensor]) -> Results:
    results: Results = {f"output {index}": tensor.detach() for index, tensor in enumerate(tensors(output))}
    for name, tensor in state.items():
        if isinstance(tensor, nn.Parameter):
            results[f"the gradient of {name}"] = None if tensor.grad is None else tensor.grad.to_dense()
        else:
            results[f"buffer {name}"] = tensor.detach()
    return results


def compare(expected: Results, actual: Results, when: str = "") -> None:
    if expected.keys() != actual.keys():
        raise MismatchError(f"the number of outputs differs{when}")
    gradients = [_largest(value) for name, value in expected.items() if "gradient of" in name and value is not None]
    for name, wanted in expected.items():
        got = actual[name]
        if wanted is None or got is None:
            if wanted is not got:
                raise MismatchError(f"{name} is missing on one side{when}")
            continue
        if wanted.shape != got.shape:
            raise MismatchError(f"{name} has shape {list(got.shape)}, not {list(wanted.shape)}{when}")
        if torch.equal(wanted, got):
            continue
        # A gradient that is zero in theory, as that of a bias before a norm, is all rounding.
        scale = max(_largest(wanted), 1e-2 * max(gradients) if "gradient of" in name else 0.0)
        allowed = _TOLERANCE.get(wanted.dtype, _DEFAULT_TOLERANCE) * scale if wanted.is_floating_point() else 0.0
        if not torch.allclose(got.to(wanted.dtype), wanted, rtol=0, atol=allowed, equal_nan=True):
            raise MismatchError(f"{name} differs{when}")


def _largest(tensor: Tensor) -> float:
    return float(tensor.abs().nan_to_num(0, 0, 0).max()) if tensor.numel() and tensor.dtype != torch.bool else 0.0
