"""A few steps of plain PyTorch before any cutting, which show what a step changes beside the trained weights."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from splitrt._data.seeds import seeded
from splitrt._errors import InputError
from splitrt._partition.plain import PlainModel
from splitrt._patches.replacing import source_namespaces
from splitrt._words import some


@dataclass
class Findings:
    #: Parameters that get no gradient, but that the step changes all the same.
    moving: list[str]
    #: The buffers that the step changes.
    moving_buffers: list[str]
    #: State whose shape the step changes.
    trained_shapes: dict[str, tuple[int, ...]]
    #: Parameters that are to be trained, but that the loss does not depend on.
    without_gradient: list[str]
    warnings: list[str]


def try_plainly(plain: PlainModel, batches: Sequence[Any]) -> Findings:
    """Raises InputError for a step whose state no average of the model's tensors could hold."""
    slots = plain.slots
    parameters = slots.pick(slots.parameters)
    with plain.undisturbed():
        first_loss = _train_on(plain, batches[0])
        reached = {name for name, parameter in parameters.items() if parameter.grad is not None}
        warnings = _require_repeatable(plain, batches[0], first_loss)
        for batch in batches[1:2]:
            _train_on(plain, batch)
        reached |= {name for name, parameter in parameters.items() if parameter.grad is not None}
        moving = plain.changed([name for name, parameter in parameters.items() if not parameter.requires_grad])
        moving_buffers = plain.changed([name for name in slots.state_names if name not in parameters])
        shapes = {name: tuple(slots[name].shape) for name in slots.state_names}
    if not reached:
        raise InputError("The loss does not depend on any trained parameter. Check model.freeze, and the step's code.")
    if not math.isfinite(first_loss):
        warnings.append(
            "The loss is not finite on a made-up batch, so the rehearsal could not show that the cut model trains "
            "as yours does. Give data.test, whose samples it then uses too."
        )
    return Findings(
        moving=moving,
        moving_buffers=moving_buffers,
        trained_shapes={name: shape for name, shape in shapes.items() if shape != tuple(slots[name].shape)},
        without_gradient=[name for name, held in parameters.items() if held.requires_grad and name not in reached],
        warnings=warnings,
    )


def _train_on(plain: PlainModel, batch: Any) -> float:
    parameters = list(plain.module.parameters())
    for parameter in parameters:
        parameter.grad = None
    with seeded(0), _calls_in_evaluation_mode() as evaluated:
        loss = plain.step(batch).loss
    if any(parameter.grad is not None for parameter in parameters):
        raise InputError("train.step calls backward itself. Only return the loss: splitrt takes the step from there.")
    # A pretrained network that a loss only looks through is left in evaluation mode, and was never to be trained.
    known = {id(each) for module in (plain.module, *evaluated) for each in module.parameters()}
    foreign = [leaf for leaf in _leaves(loss) if isinstance(leaf, nn.Parameter) and id(leaf) not in known]
    if foreign:
        raise InputError(
            f"The loss depends on a parameter of shape {list(foreign[0].shape)} that is not the model's, so it would "
            "be neither trained nor averaged. Make it a part of the model and use it in train.step; or, if it is to "
            "stay as it is, call requires_grad_(False) on it."
        )
    if loss.requires_grad:
        loss.backward()
    return loss.item()


@contextmanager
def _calls_in_evaluation_mode() -> Iterator[set[nn.Module]]:
    called: set[nn.Module] = set()
    handle = register_module_forward_pre_hook(lambda module, _: None if module.training else called.add(module))
    try:
        yield called
    finally:
        handle.remove()


def _leaves(loss: Tensor) -> Iterator[Tensor]:
    """The tensors in which a backward pass from `loss` would leave gradients."""
    seen, waiting = set(), [loss.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [source for source, _ in node.next_functions]
            if isinstance(leaf := getattr(node, "variable", None), Tensor):
                yield leaf


def _require_repeatable(plain: PlainModel, batch: Any, first_loss: float) -> list[str]:
    """Copies of a part share their modules, and only tensors are averaged, so nothing else may carry over."""
    attributes, variables = _numbers_of_modules(plain.module), _numbers_of_files(plain)
    plain.restore_tensors()
    with seeded(0):
        loss = plain.step(batch).loss.item()
    causes = [name for name, value in _numbers_of_modules(plain.module).items() if attributes.get(name) != value]
    if not torch.tensor(loss).isclose(torch.tensor(first_loss), rtol=1e-4, equal_nan=True):
        causes.append("the loss")
    if causes:
        raise InputError(
            f"The step does not repeat itself for the same weights, batch and seed: {causes[0]} changes from call to "
            "call. Keep whatever changes in a buffer of the model (register_buffer), and draw random numbers from "
            "torch, numpy.random or random themselves."
        )
    counters = [name for name, value in _numbers_of_files(plain).items() if variables.get(name) != value]
    if not counters:
        return []
    return [
        f"The step changes the global variable {some(counters)}, which each device counts for itself, profiling "
        "included. If training depends on it, keep it in a buffer of the model."
    ]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not math.isnan(value)


def _numbers_of_modules(module: nn.Module) -> dict[str, float]:
    return {
        f"{path}.{key}".lstrip("."): value
        for path, inner in module.named_modules()
        if not _is_metric(inner)
        for key, value in vars(inner).items()
        if _is_number(value)
    }


def _is_metric(module: nn.Module) -> bool:
    """A step may feed torchmetrics for its log, which counts its updates but has no part in training."""
    return any(kind.__module__.startswith("torchmetrics.") for kind in type(module).__mro__)


def _numbers_of_files(plain: PlainModel) -> dict[str, float]:
    sources = source_namespaces(plain.module.modules(), plain.loop.functions)
    return {name: value for source in sources for name, value in source.items() if _is_number(value)}
