"""What each layer needs in memory while it is trained."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from splitrt._job.settings import PlanSettings, TrainSettings
from splitrt._kernels.geometry import PIECE_BYTES
from splitrt._kernels.install import LEAST_PRODUCTS, is_tuned
from splitrt._model.parts.mapped_weight import SLICE_BYTES
from splitrt._model.parts.skeleton import Skeleton
from splitrt._training.optimizers import make_optimizer
from splitrt._training.part_optimizer import extra_bytes
from splitrt._tree import size_bytes, tensors
from splitrt._types.outline import LayerOutline, Outline

#: A chosen kernel holds at most about this many tiles of a tensor at once.
_KERNEL_TILES = 6
#: A mapped weight has at most about this many slices in memory, while it arrives or while it is read.
_MAPPED_SLICES = 6


@dataclass(frozen=True)
class LayerMemory:
    #: Trained parameters and buffers.
    weight_bytes: int
    frozen_bytes: int
    #: Held for as long as the layer is installed, or from its forward pass to its step.
    memory_bytes: int
    #: Held only while the layer runs.
    scratch_bytes: int
    #: The share of `memory_bytes` by which the gradients outgrow the saved activations.
    stepping_bytes: int


def layer_memory(
    skeleton: Skeleton, train: TrainSettings, plan: PlanSettings | None = None, outline: Outline | None = None
) -> list[LayerMemory]:
    """Without a `plan`, for the defaults, which need the most. An `outline` has the sizes for another batch."""
    plan = plan or PlanSettings()
    has_kernels = is_tuned(skeleton.module, plan)
    outline, slots = outline or skeleton.outline, skeleton.slots
    frozen = set(outline.frozen)
    states = optimizer_states(train)
    temporaries = _optimizer_temporaries(train)
    # With `foreach`, a step makes one temporary for every tensor at once, and not for each in turn.
    held_per_trained_byte = states + (min(1, temporaries) if train.optimizer.get("foreach") else 0)
    counted: set[str] = set()
    result = []
    on_helper = range(*outline.helper_range()) if outline.mapped else ()
    entering_bytes = outline.example.size_bytes
    for index, layer in enumerate(outline.layers):
        # Tied layers are always on one device, so their tensor counts once. An offloaded head counts its own.
        is_apart = index == outline.head_layer
        sizes = {name: size_bytes(slots[name]) for name in layer.state if is_apart or name not in counted}
        counted.update(() if is_apart else sizes)
        trained = [size for name, size in sizes.items() if skeleton.is_trained(name)]
        frozen_bytes = sum(size for name, size in sizes.items() if name in frozen)
        held_bytes = sum(sizes.values()) + sum(size_bytes(slots[name]) for name in layer.constants)
        # A helper maps nothing, and a layer's memory is one figure for all devices.
        mapped = [] if is_apart or index in on_helper else [name for name in layer.state if name in outline.mapped]
        held_bytes -= sum(sizes.get(name, 0) for name in mapped)
        # The backward pass frees a layer's saved activations as it makes its gradients, so the larger one counts.
        deferred_bytes = _deferred_bytes(skeleton, outline.layers, index) if plan.pipeline else 0
        passing_bytes = max(layer.saved_bytes + deferred_bytes, sum(trained))
        optimizer_bytes = round(held_per_trained_byte * sum(trained))
        optimizer_bytes += extra_bytes(train, sum(trained), layer.saved_bytes)
        # The first layer is charged with the batch under way, and with the next one that is being loaded.
        batch_bytes = 2 * outline.example.size_bytes if index == 0 else 0
        widest_bytes = max(layer.widest_bytes, layer.output_bytes)
        running_bytes = entering_bytes + widest_bytes + bool(mapped) * _MAPPED_SLICES * SLICE_BYTES
        if layer.gradient_bytes:
            # A convolution also holds a reordered copy of its kernel.
            kernel_bytes = max((size for name, size in sizes.items() if slots[name].ndim > 2), default=0)
            running_bytes += widest_bytes + kernel_bytes + min(layer.saved_bytes, sum(trained))
        filters = [size for name, size in sizes.items() if slots[name].ndim == 4]
        if has_kernels and filters:
            running_bytes += _KERNEL_TILES * min(PIECE_BYTES, max(entering_bytes, widest_bytes, *filters))
        if layer.logits_bytes and outline.evaluation:  # Validation may need the logits that training does without.
            scored_bytes = layer.logits_bytes if train.metric or train.metrics else 0
            running_bytes = max(running_bytes, 3 * max(scored_bytes, outline.evaluation.layers[-1].widest_bytes))
        result.append(
            LayerMemory(
                weight_bytes=sum(sizes.values()) - frozen_bytes,
                frozen_bytes=frozen_bytes,
                memory_bytes=held_bytes + optimizer_bytes + passing_bytes + batch_bytes,
                scratch_bytes=max(running_bytes, temporaries * max(trained, default=0)),
                stepping_bytes=passing_bytes - layer.saved_bytes,
            )
        )
        entering_bytes = layer.output_bytes
    return result


def _deferred_bytes(skeleton: Skeleton, layers: Sequence[LayerOutline], index: int) -> int:
    """The gradients of a layer's outputs, which it keeps until it computes those of its weights."""
    layer, slots = layers[index], skeleton.slots
    weights = [slots[name] for name in layer.state if skeleton.is_trained(name) and slots[name].ndim in (2, 4)]
    widest_bytes = layer.widest_bytes or layer.output_bytes
    if index == 0:  # It is in part-1, which puts nothing off.
        return 0
    largest_input_bytes = max(widest_bytes, layers[index - 1].output_bytes)
    outputs_bytes = []
    for weight in weights:
        inputs_per_output = weight.numel() // max(1, len(weight))
        # A matrix that narrows its input, as the first of an adapter's two does, gives so much less.
        narrowed_bytes = largest_input_bytes * len(weight) // max(1, inputs_per_output)
        output_bytes = min(widest_bytes, narrowed_bytes) if weight.ndim == 2 else widest_bytes
        if output_bytes // weight.element_size() * inputs_per_output >= LEAST_PRODUCTS:
            outputs_bytes.append(output_bytes)
    if not outputs_bytes:
        return 0
    if len(weights) > 1:
        most_bytes = max(widest_bytes, layer.saved_bytes)
        # Beside frozen weights, the saved activations are no measure of what the trained ones keep.
        return (
            most_bytes if set(skeleton.outline.frozen).isdisjoint(layer.state) else min(most_bytes, sum(outputs_bytes))
        )
    # A normalization right after it has freed its own saved activations by then, which makes room for them.
    for following in layers[index + 1 : index + 2]:
        if following.state and all(slots[name].ndim < 2 for name in following.state):
            return max(0, widest_bytes - following.saved_bytes)
    return widest_bytes


def needed_bytes(layers: Sequence[LayerMemory]) -> int:
    """What one copy of `layers` needs."""
    return sum(layer.memory_bytes for layer in layers) + max((layer.scratch_bytes for layer in layers), default=0)


def _optimizer_temporaries(train: TrainSettings) -> int:
    """How many tensors of a parameter's size a step makes on the way."""
    if str(train.optimizer.get("name")).lower() != "sgd":
        return 2
    tables = [train.optimizer, *train.optimizer.get("groups", ())]
    return sum(any(table.get(option) for table in tables) for option in ("weight_decay", "nesterov"))


def optimizer_states(train: TrainSettings) -> float:
    """The optimizer's state per byte of parameters, as seen on a small one."""
    probe = nn.Parameter(torch.ones(64, 64))
    optimizer = make_optimizer(train, [probe])
    gradient: Tensor = torch.ones(64, 64)
    probe.grad = gradient.to_sparse() if isinstance(optimizer, torch.optim.SparseAdam) else gradient
    optimizer.step()
    return sum(size_bytes(state) for state in tensors(optimizer.state[probe]) if state.ndim) / size_bytes(probe)
