"""The model as a device knows it: all of its structure and none of its weights."""

import math
import zlib
from collections.abc import Collection, Iterable, Mapping, Sequence
from copy import copy as shallow_copy
from functools import cached_property
from typing import Any

import safetensors.torch
import torch
from torch import Tensor, nn

from splitrt._errors import InputError
from splitrt._hardware.device import to_device
from splitrt._job.code import Code
from splitrt._job.settings import ModelSettings
from splitrt._model.batch.synthesize import synthesize
from splitrt._model.building.build import build_hollow, fingerprint, set_training_mode
from splitrt._model.building.tensor_slots import Slots, State
from splitrt._model.checks.plain_model import copy_of
from splitrt._model.finders import find_layers
from splitrt._model.finders.trace import UntraceableError
from splitrt._model.layer import Loop
from splitrt._model.parts.mapped_weight import MappedWeight, RepeatedRows
from splitrt._model.parts.part import Part, SharedState
from splitrt._model.parts.random_draws import Draws
from splitrt._patches.computing import has_forward_hooks
from splitrt._patches.tensors import parameter_like
from splitrt._types.outline import Outline

#: A made-up matrix that is mapped repeats so many rows.
_MADE_UP_ROWS = 61
TORCHS_OWN_ATTRIBUTES = frozenset(vars(nn.Module()))


class OtherModelError(InputError):
    """The build without weights is not the model that the outline describes."""


class Skeleton:
    """Makes the parts that a device trains, from its own build of the model and the coordinator's outline."""

    def __init__(self, model: ModelSettings, code: Code, loop: Loop, outline: Outline) -> None:
        self.model, self.outline = model, outline
        self.module = build_hollow(model, code, outline.libraries)
        if outline.training:
            set_training_mode(self.module, model)
        else:
            self.module.eval()
        self.slots = Slots(self.module)
        differs = OtherModelError(
            f"model.build = {model.build!r} gives another model here than on the coordinator. "
            "Give both the same code, and the same versions of the libraries that it uses."
        )
        try:
            for name, constant in safetensors.torch.load(outline.constants).items() if outline.constants else ():
                layout = self.slots[name].layout
                self.slots[name] = constant if layout == torch.strided else constant.to_sparse(layout=layout)
            self._layers = find_layers(self.module, model, code, loop, outline.route, training=outline.training)
        except (KeyError, AttributeError, UntraceableError) as error:
            raise differs from error
        if fingerprint(self.module, self.slots, self._layers) != outline.fingerprint:
            raise differs
        self._parameters, self._frozen = set(self.slots.parameters), set(outline.frozen)
        self._trained = self._parameters - self._frozen - set(outline.moving)
        self._draws = Draws()
        #: The batch that is profiled, where a made-up one will not do.
        self.stand_in: Any = None
        #: It is a client's, which leaves the outline's `mapped` weights in their files.
        self.maps = False

    def full_batch(self, device: torch.device | str = "cpu") -> Any:
        """One like the outline's example."""
        if self.stand_in is None:
            return synthesize(self.outline.example, device)
        return to_device(copy_of(self.stand_in), device)

    def drawing_by(self, draws: Draws) -> "Skeleton":
        """The same module tree, for parts that come by their random numbers in another way."""
        other = shallow_copy(self)
        other._draws = draws
        return other

    def runs_only_torch(self, index: int) -> bool:
        """Whether that layer consists of torch's own modules, with no hooks on them."""
        modules = (inner for module in self._layers[index].modules for inner in module.modules())
        return not (self.outline.layers[index].python_random or any(map(has_forward_hooks, modules)))

    def changeable_modules(self, start: int, stop: int) -> list[nn.Module]:
        """Those whose attributes a pass through these layers might change: their own, and any that keep notes."""
        own = (inner for layer in self._layers[start:stop] for module in layer.modules for inner in module.modules())
        return [*own, *self._note_keepers]

    @cached_property
    def _note_keepers(self) -> list[nn.Module]:
        """All but torch's own modules that have no list or dict beyond the usual ones."""

        def has_notes(module: nn.Module) -> bool:
            added = (value for name, value in vars(module).items() if name not in TORCHS_OWN_ATTRIBUTES)
            return not type(module).__module__.startswith("torch.nn.") or any(isinstance(v, list | dict) for v in added)

        return [self.module, *filter(has_notes, self.module.modules())]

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
        copy = SharedState(torch.device(device), self._draws)
        for start, stop in ranges:
            for layer in self.outline.layers[start:stop]:
                for name in layer.state:
                    if name not in copy.tensors:
                        copy.tensors[name] = self._install(name, state[name], copy.device, adopt)
                for name in layer.constants:
                    copy.tensors[name] = self.slots[name].detach().to(device, copy=True)
        return [Part(self.outline, self._layers, self.slots, copy, start, stop) for start, stop in ranges]

    def _install(self, name: str, source: Tensor, device: torch.device, adopt: bool) -> Tensor:
        if isinstance(source, MappedWeight):
            return source.standing_for(self.slots[name], device)
        if name not in self._parameters:
            return source.detach().to(device, copy=True)  # A module may resize it, which a received one cannot be.
        values = source.detach().to(device, copy=not (adopt or name in self._frozen))
        return parameter_like(self.slots[name], values, requires_grad=name in self._trained)

    def made_up_state(self, names: Iterable[str], mapped: Collection[str] | None = None) -> State:
        """Weights that are alike on every machine. They keep activations in a normal range, as tiny ones are slow.

        Those that are `mapped`, by default the outline's, have other values, which a client need not hold.
        """
        mapped = self.outline.mapped if mapped is None else mapped
        return {name: self._repeating(name) if name in mapped else _made_up(name, self.slots[name]) for name in names}

    def _repeating(self, name: str) -> Tensor:
        shell = self.slots[name]
        weight = MappedWeight.of(RepeatedRows(_made_up(name, shell[:_MADE_UP_ROWS]), len(shell)))
        return weight if self.maps else weight.load()


def _made_up(name: str, shell: Tensor) -> Tensor:
    if not shell.is_meta:
        return shell.detach().clone()
    if shell.ndim < 2 or not shell.is_floating_point():
        return torch.full(shell.shape, 0 if "bias" in name else 1, dtype=shell.dtype)
    bound = math.sqrt(6 / max(1, math.prod(shell.shape[1:])))
    generator = torch.Generator().manual_seed(zlib.crc32(name.encode()))
    return torch.empty(shell.shape, dtype=shell.dtype).uniform_(-bound, bound, generator=generator)
