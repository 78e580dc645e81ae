"""The model as a device knows it: all of its structure and none of its weights."""

from collections.abc import Mapping, Sequence

import safetensors.torch
import torch
from torch import Tensor, nn

from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.settings import ModelSettings
from splitrt._partition.build import build_hollow, find_steps, fingerprint
from splitrt._partition.part import Copy, Part
from splitrt._partition.slots import Slots
from splitrt._partition.trace import UntraceableError
from splitrt._types.outline import Outline


class Skeleton:
    def __init__(self, model: ModelSettings, code: Code, outline: Outline) -> None:
        self.model, self.outline = model, outline
        self.module = build_hollow(model, code, outline.libraries)
        self.slots = Slots(self.module)
        differs = InputError(
            f"model.build = {model.build!r} gives another model here than on the coordinator. "
            "Give both the same code, and the same versions of the libraries that it uses."
        )
        try:
            for name, constant in safetensors.torch.load(outline.constants).items() if outline.constants else ():
                self.slots[name] = constant
            self._steps = find_steps(self.module, model, code, outline.example, outline.route)
        except (KeyError, AttributeError, UntraceableError) as error:
            raise differs from error
        if fingerprint(self.module, self.slots, self._steps) != outline.fingerprint:
            raise differs
        self._frozen = set(outline.frozen)
        self._trained = set(self.slots.parameters) - self._frozen

    def is_trained(self, name: str) -> bool:
        return name in self._trained

    def parts(
        self,
        ranges: Sequence[tuple[int, int]],
        state: Mapping[str, Tensor],
        device: torch.device | str,
        *,
        adopt: bool = False,
    ) -> list[Part]:
        """A fresh copy of those ranges of layers. With `adopt` the parts train the tensors of `state` themselves."""
        copy = Copy({}, torch.device(device))
        for start, stop in ranges:
            for layer in self.outline.layers[start:stop]:
                for name in layer.state:
                    if name not in copy.tensors:
                        copy.tensors[name] = self._install(name, state[name], copy.device, adopt)
                for name in layer.constants:
                    copy.tensors[name] = self.slots[name].detach().to(device, copy=True)
        return [Part(self.outline, self._steps, self.slots, copy, start, stop) for start, stop in ranges]

    def _install(self, name: str, source: Tensor, device: torch.device, adopt: bool) -> Tensor:
        tensor = source.detach().to(device, copy=not (adopt or name in self._frozen))
        if name in self._trained or name in self._frozen:
            return nn.Parameter(tensor, requires_grad=name in self._trained)
        return tensor
