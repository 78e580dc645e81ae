"""A few steps of plain PyTorch before any cutting, which show what a step changes beside the trained weights."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import cloudpickle
import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from splitrt._data.seeds import seeded
from splitrt._errors import InputError
from splitrt._hardware.checksum import checksum
from splitrt._model.building.tensor_slots import State
from splitrt._model.checks.hidden_state import attributes_of, globals_of
from splitrt._model.checks.plain_model import AGES, PlainModel, is_same
from splitrt._model.parts.suspended_step import AUTOCAST_ADVICE
from splitrt._patches.modes import watching_gpu_autocasts
from splitrt._patches.tensors import version_of
from splitrt._tree import map_leaves
from splitrt._words import some

#: Stands for a step of the optimizer, after which a copy that follows the weights has to move.
_NUDGE = 1e-3
#: Added to all weights. A constraint such as a clamp shows only on weights that lie beyond its bounds.
_FAR = 100.0


@dataclass
class Findings:
    """What a step changes beside the trained weights."""

    #: Parameters that get no gradient, but that the step changes all the same.
    moving: list[str]
    #: The buffers that the step changes.
    moving_buffers: list[str]
    #: State whose shape the step changes.
    trained_shapes: dict[str, tuple[int, ...]]


def try_plainly(plain: PlainModel, batches: Sequence[Any]) -> Findings:
    """Raises InputError for a step whose state no average of the model's tensors could hold. Finds its counters."""
    slots = plain.slots
    parameters = slots.pick(slots.parameters)
    untrained = [name for name in slots.state_names if not (name in parameters and parameters[name].requires_grad)]
    saved = _saved_beside_tensors(plain)
    versions = {name: version_of(parameters[name]) for name in untrained if name in parameters}
    with plain.undisturbed():
        first = _train_on(plain, batches[0])
        is_reached = any(parameter.grad is not None for parameter in parameters.values())
        variables = _require_repeatable(plain, batches[0], first)
        singles = {
            name: slots[name].detach().clone() for name in untrained + slots.constants if _is_single(slots[name])
        }
        for parameter in parameters.values():
            if parameter.requires_grad:
                parameter.data.add_(_NUDGE)
        _train_on(plain, batches[1 % len(batches)])
        is_reached |= any(parameter.grad is not None for parameter in parameters.values())
        # A write that leaves the values as they were counts too, or copies of a part would share that parameter.
        changed = {*plain.changed(untrained), *(name for name in versions if version_of(slots[name]) != versions[name])}
        shapes = {name: tuple(slots[name].shape) for name in slots.state_names}
        counters = _counters(plain, singles)
        _require_saved(plain, saved, changed)
    if not is_reached:
        raise InputError("The loss does not depend on any trained parameter. Check model.freeze, and the step's code.")
    for name in counters.keys() & slots.constants:
        variables[name] = partial(_advance, plain, name, counters.pop(name))
    _require_no_dependence(plain, batches[0], first, variables)
    plain.counters = counters
    for age in plain.ages:
        with plain.undisturbed(age=age):
            _train_on(plain, batches[0])
            changed.update(plain.changed(untrained))
    return Findings(
        moving=[name for name in untrained if name in changed and name in parameters],
        moving_buffers=[name for name in untrained if name in changed and name not in parameters],
        trained_shapes={name: shape for name, shape in shapes.items() if shape != tuple(slots[name].shape)},
    )


class OwnChanges(NamedTuple):
    """What the model's own code changes in a step."""

    #: Of those that are trained. `Findings.moving` has the others.
    parameters: set[str]
    #: Tensors of any kind, as by a hook or by code that is run again under checkpointing.
    in_backward: set[str]


def find_own_changes(plain: PlainModel, batch: Any) -> OwnChanges:
    """With the first weights, later in training, and with weights far to either side."""
    slots, found = plain.slots, OwnChanges(set(), set())
    names = [*plain.trained, *slots.buffers, *slots.constants]
    for age, shift in [(0, 0.0), (0, _FAR), (0, -_FAR), *((age, 0.0) for age in plain.ages)]:
        with plain.undisturbed(age=age), suppress(Exception):  # A model need not work with such weights.
            for parameter in slots.pick(plain.trained).values():
                parameter.data.add_(shift)
            before = _marks(slots.pick(names))
            try:
                loss = plain.step(batch).loss
            finally:
                between = _marks(slots.pick(names))
                found.parameters.update(name for name in plain.trained if between[name] != before[name])
            if loss.requires_grad:
                loss.backward()
            found.in_backward.update(name for name, mark in _marks(slots.pick(names)).items() if mark != between[name])
    found.parameters.update(found.in_backward.intersection(plain.trained))
    return found


def _marks(tensors: State) -> dict[str, tuple[int, ...] | None]:
    """For each tensor, what differs once it has been replaced, written to, or changed through its `data`."""
    return {
        name: (held.data_ptr(), version_of(held), checksum(held))
        if isinstance(held, Tensor) and held.layout == torch.strided and held.numel()
        else None
        for name, held in tensors.items()
    }


def _train_on(plain: PlainModel, batch: Any) -> Tensor:
    """The loss, and the size of each gradient."""
    parameters = list(plain.module.parameters())
    for parameter in parameters:
        parameter.grad = None
    with seeded(0), _calls_in_evaluation_mode() as evaluated, watching_gpu_autocasts() as autocasts:
        loss = plain.step(batch).loss
    if autocasts:
        raise InputError(
            f"The step or the model turns on torch.autocast for a GPU, which a CPU would pass over. {AUTOCAST_ADVICE}"
        )
    if switched := [
        name for name in plain.slots.parameters if plain.slots[name].requires_grad != (name in plain.trained)
    ]:
        raise InputError(
            f"The step freezes or unfreezes {some(switched)}, and what trains is fixed for a whole run. Set that in "
            "model.build or model.freeze. To train in stages, start each run from the last one's model.weights."
        )
    if any(parameter.grad is not None for parameter in parameters):
        raise InputError("train.step calls backward itself. Only return the loss: splitrt takes the step from there.")
    # A pretrained network that a loss only looks through is left in evaluation mode, and was never to be trained.
    known = {id(each) for module in (plain.module, *evaluated) for each in module.parameters()}
    leaves = (getattr(node, "variable", None) for node in graph_nodes(loss))
    foreign = [leaf for leaf in leaves if isinstance(leaf, nn.Parameter) and id(leaf) not in known]
    if foreign:
        raise InputError(
            f"The loss depends on a parameter of shape {list(foreign[0].shape)} that is not the model's, so it would "
            "be neither trained nor averaged. Make it a part of the model and use it in train.step; or, if it is to "
            "stay as it is, call requires_grad_(False) on it."
        )
    if loss.requires_grad:
        loss.backward()
    sizes = [0.0 if each.grad is None else float(each.grad.abs().sum()) for each in parameters]
    return torch.tensor([loss.item(), sum(sizes)])


@contextmanager
def _calls_in_evaluation_mode() -> Iterator[set[nn.Module]]:
    called: set[nn.Module] = set()
    handle = register_module_forward_pre_hook(lambda module, _: None if module.training else called.add(module))
    try:
        yield called
    finally:
        handle.remove()


def graph_nodes(tensor: Tensor, known: set[Any] | None = None) -> set[Any]:
    """The nodes that a backward pass from `tensor` would reach, without going beyond the `known` ones."""
    seen, waiting = set(), [tensor.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [] if known and node in known else [source for source, _ in node.next_functions]
    return seen


def _require_repeatable(plain: PlainModel, batch: Any, first: Tensor) -> dict[str, Callable[[int], None]]:
    """Copies of a part share their modules, and only tensors are averaged, so nothing else may carry over.

    Returns the global variables that the step changes, each with a function that sets it as after so many steps.
    """
    attributes, before = attributes_of(plain.module), globals_of(plain.module, plain.loop.functions)
    carried = plain.changed(plain.slots.constants)
    plain.restore_tensors(plain.slots.state_names)
    with seeded(0):
        loss = plain.step(batch).loss.item()
    causes = [name for name, value in attributes_of(plain.module).items() if attributes.get(name) != value]
    moved: dict[str, Callable[[int], None]] = {
        name: partial(_extrapolate, now.assign, before[name].value, now.value - before[name].value)
        for name, now in globals_of(plain.module, plain.loop.functions).items()
        if name in before and before[name].value != now.value
    }
    if carried:
        plain.restore_constants(carried)
        with seeded(0):
            loss = plain.step(batch).loss.item()
    if not _is_close(torch.tensor(loss), first[0]):
        causes += [*moved, "the loss"]
    if causes:
        raise InputError(
            f"The step does not repeat itself for the same weights, batch and seed: {causes[0]} changes from call to "
            "call. Keep whatever changes in a buffer of the model (register_buffer), and draw random numbers from "
            "torch, numpy.random or random themselves."
        )
    return moved


def _extrapolate(assign: Callable[[float], Any], value: float, rate: float, steps: int) -> None:
    assign(value + rate * steps)


def _advance(plain: PlainModel, name: str, rate: Tensor, steps: int) -> None:
    plain.slots[name].data = plain.first_value(name) + rate * steps


def _require_no_dependence(
    plain: PlainModel, batch: Any, first: Tensor, variables: dict[str, Callable[[int], None]]
) -> None:
    """A count or a sum that is only logged does no harm."""
    for age in (1, 2, 3, *AGES) if variables else ():
        with plain.undisturbed():
            try:
                for set_after in variables.values():
                    set_after(age)
                is_same_step = _is_close(_train_on(plain, batch), first)
            finally:
                for set_after in variables.values():
                    set_after(0)
        if not is_same_step:
            raise InputError(
                f"Training depends on {some(list(variables))}, which the step changes outside the model's state_dict. "
                "Each device would count for itself, and no round would save it. Keep it in a buffer (register_buffer)."
            )


def _is_close(one: Tensor, other: Tensor) -> bool:
    return bool(one.isclose(other, rtol=1e-4, equal_nan=True).all())


def _is_single(tensor: Any) -> bool:
    return isinstance(tensor, Tensor) and tensor.numel() == 1 and tensor.dtype != torch.bool


def _counters(plain: PlainModel, after_one_step: dict[str, Tensor]) -> dict[str, Tensor]:
    """The values that two steps have moved alike, and by how much. BatchNorm's own count changes no step."""
    rates = {
        name: value - plain.first_value(name)
        for name, value in after_one_step.items()
        if _is_single(plain.first_value(name)) and _is_single(plain.slots[name]) and "num_batches_tracked" not in name
    }
    return {
        name: rate
        for name, rate in rates.items()
        if rate and _is_close((plain.slots[name].detach() - after_one_step[name]).double(), rate.double())
    }


def _saved_beside_tensors(plain: PlainModel) -> dict[str, Any]:
    """What the state_dict has beside the parameters and dense buffers, such as a module's extra state."""
    state = plain.module.state_dict()
    own = state.keys() - plain.slots.saved_as(state).keys()
    return {key: state[key].clone() if isinstance(state[key], Tensor) else _pickled(state[key]) for key in own}


def _pickled(value: Any) -> bytes:
    return cloudpickle.dumps(map_leaves(Tensor.tolist, value))


def _require_saved(plain: PlainModel, beside: dict[str, Any], changed: set[str]) -> None:
    """FedAvg is over the state_dict, and splitrt averages the parameters and buffers. Those must be the same."""
    slots = plain.slots
    saved = set(slots.saved_as(plain.module.state_dict()).values())
    if lacking := [
        name for name in slots.state_names if name not in saved and (slots[name].requires_grad or name in changed)
    ]:
        raise InputError(
            f"The model's state_dict leaves out {some(lacking)}, which training changes. splitrt averages and saves "
            "all that is trained, and keeps nothing for one client alone. Put it in the state_dict, or list it in "
            "model.freeze."
        )
    for key, now in _saved_beside_tensors(plain).items():
        first = beside.get(key)
        if not (is_same(now, first) if isinstance(first, Tensor) else now == first):
            raise InputError(
                f"Training changes {key} of the state_dict, which is no parameter or dense buffer and so cannot be "
                "averaged. Keep that value in a dense buffer (register_buffer)."
            )
