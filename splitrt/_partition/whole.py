"""The whole model, which only the coordinator holds."""

from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from splitrt._job.code import Code
from splitrt._job.settings import ModelSettings
from splitrt._partition.build import build_whole
from splitrt._partition.check import undisturbed
from splitrt._partition.cutting import Cutter
from splitrt._partition.example import Example
from splitrt._partition.part import leaving_tensors
from splitrt._partition.skeleton import Skeleton
from splitrt._partition.slots import Slots, State
from splitrt._partition.weights import freeze, load_weights
from splitrt._tree import call, map_leaves
from splitrt._types.outline import Outline

Crossing = tuple[int, tuple[Tensor, ...], tuple[Tensor | None, ...]]


class WholeModel:
    #: What devices will build. It is there after `cut`.
    skeleton: Skeleton

    def __init__(self, model: ModelSettings, code: Code, folder: Path, seed: int) -> None:
        self._model, self._code = model, code
        self.module = build_whole(model, code, seed)
        if model.weights is not None:
            load_weights(self.module, folder / Path(model.weights).expanduser())
        freeze(self.module, model.freeze)
        self._slots = Slots(self.module)

    def __call__(self, inputs: Any) -> Any:
        """The output of the uncut model, in its present mode, for a batch's inputs."""
        return call(self.module, inputs)

    def _live(self) -> State:
        return self._slots.pick(self._slots.parameters + self._slots.buffers)

    def state(self) -> State:
        return {name: _copy(tensor) for name, tensor in self._live().items()}

    def load(self, state: Mapping[str, Tensor]) -> None:
        """Take the values of `state`, or of what `export` made of it."""
        with torch.no_grad():
            for name, tensor in self._live().items():
                tensor.copy_(state[name])

    def export(self, state: Mapping[str, Tensor]) -> State:
        """`state` under every key of the model's state_dict, with a tied tensor copied for each of its names."""
        canonical = self._slots.canonical
        own = self.module.state_dict()
        return {key: _copy(state.get(canonical.get(key, key), own[key])) for key in own}

    def cut(self, example: Example) -> Outline:
        self.module.train()
        outline, self.skeleton = Cutter(self.module, self._model, self._code, example).cut()
        return outline

    def crossings(self, inputs: Any, targets: Any, loss: Callable[[Any, Any], Tensor]) -> Iterator[Crossing]:
        """What would cross the cut after each layer but the last, and its gradients. Nothing, where no cut can be."""
        layers = self.skeleton.outline.layers
        crossing: list[tuple[Tensor, ...]] = []
        gradients: dict[tuple[int, int], Tensor] = {}

        def record(values: list[Any]) -> None:
            index = len(crossing)
            layer = layers[index]
            sent = leaving_tensors(values, layer) if layer.can_cut_after and index + 1 < len(layers) else ()
            for position, tensor in enumerate(sent):
                if tensor.requires_grad:
                    tensor.register_hook(lambda gradient, key=(index, position): gradients.__setitem__(key, gradient))
            crossing.append(tuple(map(torch.clone, sent)) if layer.overwritten else sent)

        with undisturbed(self._slots):
            (part,) = self.skeleton.parts([(0, len(layers))], self._live(), "cpu", adopt=True)
            loss(part(map_leaves(torch.clone, inputs), 0, record), targets).backward(retain_graph=True)
        for index, sent in enumerate(crossing[:-1]):
            yield index, sent, tuple(gradients.get((index, position)) for position in range(len(sent)))


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
