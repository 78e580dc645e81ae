"""The whole model, which only the coordinator holds."""

import contextlib
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from msgspec.structs import replace
from torch import Tensor

from splitrt._data.seeds import seeded
from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.settings import ModelSettings
from splitrt._model.batch.fields import MayCross
from splitrt._model.building.build import build_whole, set_training_mode
from splitrt._model.building.frozen_file import FrozenFile
from splitrt._model.building.tensor_slots import Slots, Snapshot, State
from splitrt._model.building.weight_files import freeze, load_weights, local_names
from splitrt._model.checks.plain_model import PlainModel, TrialBatch, copy_of
from splitrt._model.checks.plain_trial import Findings, try_plainly
from splitrt._model.checks.trial_batches import RealBatches, usable_samples
from splitrt._model.cuts.cutter import Cutter
from splitrt._model.cuts.layer_survey import survey
from splitrt._model.cuts.private_tensors import Provenance
from splitrt._model.finders import find_layers
from splitrt._model.finders.head import find_head
from splitrt._model.layer import Loop, Outcome
from splitrt._model.parts.packing import pack, unpack
from splitrt._model.parts.part import leaving_tensors
from splitrt._model.parts.skeleton import Skeleton
from splitrt._patches.modes import remember_gpu_autocasts
from splitrt._patches.placement import OnDevice
from splitrt._patches.tensors import watching_saved_tensors
from splitrt._types.batch import Example
from splitrt._types.outline import Head, Outline
from splitrt._words import some

#: A safetensors file has no sparse tensors.
_MOST_SPARSE_VALUES = 2**26
#: What of a `LayerOutline` depends on the size of a batch.
_BY_BATCH = ("output", "layout", "saved_bytes", "widest_bytes", "logits_bytes")

Crossing = tuple[int, tuple[Tensor, ...], tuple[Tensor | None, ...]]


class WholeModel:
    """The user's model with its weights. It is cut for the devices, and evaluated uncut."""

    #: What devices will build, and what plain PyTorch showed of the step. They are there after `cut`.
    skeleton: Skeleton
    findings: Findings
    #: The batches that it was rehearsed on. There are none after `adopt`.
    samples: Sequence[TrialBatch]

    def __init__(self, model: ModelSettings, code: Code, folder: Path, seed: int) -> None:
        self._model, self._code = model, code
        remember_gpu_autocasts()
        self.module = build_whole(model, code, seed)
        #: The modules that the build function left in evaluation mode, and that are trained in training mode.
        self.left_in_eval = [path for path, inner in self.module.named_modules() if not inner.training]
        if len(self.left_in_eval) == len(list(self.module.modules())):  # As pretrained models come.
            self.left_in_eval = []
        set_training_mode(self.module, model)
        self.left_in_eval = [path for path in self.left_in_eval if self.module.get_submodule(path).training]
        freeze(self.module, model.freeze)
        _require_own_memory(Slots(self.module))
        if model.weights is not None:
            load_weights(self.module, folder / Path(model.weights).expanduser(), maps=True)
        self._slots = Slots(self.module)
        self._local = local_names(self.module, model.local)
        self._in_eval = {path for path, inner in self.module.named_modules() if not inner.training}
        self.frozen_file = FrozenFile(self._slots.pick(self._slots.parameters))
        #: The name of the parameter or buffer under each key of the state_dict.
        self.saved_as = self._slots.saved_as(self.module.state_dict())
        self._constants = {name: self._slots[name].detach().clone() for name in self._slots.constants}
        #: The modules in training mode, before any evaluation has left a cache in them or folded their weights.
        self._fresh: Snapshot | None = None

    def _live(self) -> State:
        return self._slots.pick(self._slots.state_names)

    def state(self) -> State:
        live = self._live()
        mapped = self._mapped_like(live)
        return {name: mapped[name] if name in mapped else _copy(tensor) for name, tensor in live.items()}

    def _mapped_like(self, tensors: Mapping[str, Tensor]) -> State:
        """Copies that take no memory, of those that are frozen weights as they were built."""
        return self.frozen_file.mapped(self.frozen_file.unchanged(tensors))

    def release(self) -> None:
        """Give back the memory that reading the frozen weights has taken."""
        self.frozen_file.unchanged(self._live())

    def load(self, state: Mapping[str, Tensor]) -> None:
        """Become a new model that has loaded `state`, or what `export` made of it."""
        if self._fresh is None:
            set_training_mode(self.module, self._model)
            self._fresh = Snapshot(self.module)
        self._fresh.restore()
        given = {self.saved_as.get(key, key): tensor for key, tensor in state.items()}
        live = self._live()
        mapped = self._mapped_like(live | given)
        for name, tensor in live.items():
            # A buffer may have taken another shape in training, and a state_dict may leave out what is frozen.
            values = mapped.get(name, given.get(name, tensor))
            tensor.data = values.detach().to(tensor.dtype, copy=name not in mapped)
        for name, constant in self._constants.items():
            self._slots[name] = constant.clone()

    def export(self, state: Mapping[str, Tensor]) -> State:
        """`state` under the key of every tensor of the model's state_dict. It shares their memory, so only read it."""
        own = {key: value for key, value in self.module.state_dict().items() if isinstance(value, Tensor)}
        if large := [key for key in own if own[key].layout != torch.strided and own[key].numel() > _MOST_SPARSE_VALUES]:
            raise InputError(
                f"The sparse buffer {some(large)} is too large to save as a dense one. "
                "Register it with persistent=False, as training does not change it."
            )
        return {key: state.get(self.saved_as.get(key, key), own[key]).detach().to_dense() for key in own}

    def local(self, frozen: Collection[str]) -> frozenset[str]:
        """The weights of which each client has its own values. The frozen ones are the same for all."""
        resting = {name for name in self._slots.buffers if name.rpartition(".")[0] in self._in_eval}
        fixed = resting.difference(self.findings.moving_buffers).union(frozen)
        for pattern, names in self._local.items():
            if names <= fixed:
                raise InputError(
                    f"model.local: {pattern!r} matches only {some(sorted(names))}, which training does not change, so "
                    "nothing would be personal. Remove the pattern, or see to it that they are trained: model.freeze, "
                    "model.keep_eval or the model's own code holds them still."
                )
        return frozenset().union(*self._local.values()).difference(frozen)

    def keys_of(self, names: Collection[str]) -> list[str]:
        """The keys of the model's state_dict under which these parameters are, or the details of their quantization."""
        keys = {key for key, name in self.saved_as.items() if name in names}
        return [key for key in self.export({}) if key in keys or key.partition(".quant_state.")[0] in keys]

    def evaluate(self, loop: Loop, batch: Any) -> Outcome:
        """The step on the uncut model, in evaluation mode."""
        if self.module.training:
            self.module.eval()
        with torch.no_grad(), OnDevice("cpu"):
            return loop.evaluate(self.module, batch)

    def plain(self, loop: Loop) -> PlainModel:
        """The model in training mode, to try things on."""
        set_training_mode(self.module, self._model)
        return PlainModel(self.module, self._slots, loop, self.frozen_file)

    def cut(
        self,
        loop: Loop,
        example: Example,
        small: Sequence[Example] = (),
        *,
        real: RealBatches = lambda size: None,
        held_out: Sequence[Example] | None = None,
        may_cross: MayCross = (),
        pinned: Collection[tuple[int, int] | None] = (),
        offload_head: bool = False,
    ) -> Outline:
        """Find the layers for batches as large as `example`, and rehearse them on `small` and on `real` ones.

        With `held_out`, the model is also cut in evaluation mode, to validate on batches like those. Where that
        closes some cuts, the `pinned` ones are the last to go.
        """
        plain = self.plain(loop)
        self.samples, stand_in = usable_samples(plain, example, small, real)
        self.findings = try_plainly(plain, [sample.batch for sample in self.samples])
        with watching_saved_tensors(lambda _: None):  # It keeps each batch's graph, which would keep the activations.
            head = find_head(plain, [sample.batch for sample in self.samples], offload=offload_head)
        outline, self.skeleton = self._cutter(plain, example, self.samples, stand_in, may_cross, head).cut()
        if held_out is not None:
            self._cut_evaluation(plain, outline, held_out or small, real, may_cross)
            _keep_cuts_that_validate(outline, pinned)
        return outline

    def adopt(self, loop: Loop, outline: Outline, findings: Findings) -> None:
        """In the place of `cut`, take what that found for this very model."""
        self.skeleton, self.findings = Skeleton(self._model, self._code, loop, outline), findings

    def outline_for(self, loop: Loop, sample: TrialBatch) -> Outline:
        """The same layers, with the sizes that they have for another full batch."""
        plain, outline, batch = self.plain(loop), self.skeleton.outline, copy_of(sample.batch)
        with plain.undisturbed():
            layers = find_layers(self.module, self._model, self._code, loop, outline.route, training=True)
        with plain.undisturbed():
            found = survey(layers, self._slots, batch, Provenance(sample.example, batch, self._slots), outline.route)
        sizes = ({name: getattr(layer, name) for name in _BY_BATCH} for layer in found.layers)
        resized = [replace(layer, **own) for layer, own in zip(outline.layers, sizes, strict=True)]
        return replace(outline, example=sample.example, layers=resized)

    def _cutter(
        self,
        plain: PlainModel,
        example: Example,
        samples: Sequence[TrialBatch],
        stand_in: TrialBatch | None,
        may_cross: MayCross,
        head: Head | None,
    ) -> Cutter:
        example, batch = stand_in or (example, None)
        return Cutter(plain, self._model, self._code, example, samples, self.findings, may_cross, batch, head)

    def _cut_evaluation(
        self, trained: PlainModel, outline: Outline, held_out: Sequence[Example], real: RealBatches, may_cross: MayCross
    ) -> None:
        instead = "Evaluate with data.test instead."
        with trained.undisturbed():
            self.module.eval()
            if folded := trained.changed(self._slots.state_names):
                raise InputError(f"data.validate cannot be used, as eval() changes {some(folded)}. {instead}")
            plain = PlainModel(self.module, self._slots, trained.loop, self.frozen_file)
            example = max(held_out or [outline.example], key=lambda each: each.size_bytes)
            try:
                samples, stand_in = usable_samples(plain, example, held_out, real)
                cutter = self._cutter(plain, example, samples, stand_in, may_cross, outline.route.head)
                outline.evaluation = cutter.cut().outline
            except InputError as error:
                raise InputError(
                    f"data.validate needs the model cut in evaluation mode too. {error} {instead}"
                ) from error

    def crossings(self, batch: Any) -> Iterator[Crossing]:
        """What would cross the cut after each layer but the last, and its gradients. Nothing, where no cut can be."""
        layers = self.skeleton.outline.layers
        crossing: list[tuple[Tensor, ...]] = []
        gradients: dict[tuple[int, int], Tensor] = {}
        hooks = contextlib.ExitStack()

        def record(values: list[Any]) -> None:
            index = len(crossing)
            layer = layers[index]
            if index == self.skeleton.outline.head_layer:  # It hands its input on, whose hook would see both gradients.
                found, layout = pack(values)
                values[:] = unpack([each.view_as(each) for each in found], layout, torch.device("cpu"))
            sent = leaving_tensors(values, layer) if layer.can_cut_after and index + 1 < len(layers) else ()
            for position, tensor in enumerate(sent):
                if tensor.requires_grad:
                    hooks.enter_context(tensor.register_hook(partial(gradients.__setitem__, (index, position))))
            crossing.append(tuple(map(torch.clone, sent)) if layer.overwritten else sent)

        # The codecs are to find the tensors as they do on a device: with their graph, and without hooks of ours.
        with hooks, seeded(0), torch.enable_grad():
            (part,) = self.skeleton.parts([(0, len(layers))], self._live(), "cpu")
            part.backward_from(part(copy_of(batch), 0, record).loss, retain_graph=True)
        self.release()
        for index, sent in enumerate(crossing[:-1]):
            yield index, sent, tuple(gradients.get((index, position)) for position in range(len(sent)))


def _require_own_memory(slots: Slots) -> None:
    """Each tensor is copied and sent by itself, so a step of one would no longer move the other."""
    for first, second in slots.sharing_memory():
        if slots[first].requires_grad or slots[second].requires_grad:
            raise InputError(
                f"model.build: {first} and {second} are two tensors in the same memory, and training would part them. "
                "To tie them, use one Parameter in both places, and transpose or slice it in forward. To keep them "
                "apart, clone one."
            )


def _keep_cuts_that_validate(outline: Outline, pinned: Collection[tuple[int, int] | None]) -> None:
    """Close cuts until every pair left has a counterpart in evaluation mode. Pinned and wide pairs stay first."""
    legal = sorted(outline.legal_cuts(), key=lambda cuts: (cuts not in pinned, cuts[0] - cuts[1]))
    failing = {cuts for cuts in legal if outline.evaluation_cuts(*cuts) is None}
    kept: set[int] = set()
    for cuts in legal:
        places = kept.union(cuts)
        if places != kept and not any(places.issuperset(each) for each in failing):
            kept = places
    for place in {place for cuts in legal for place in cuts} - kept:
        outline.layers[place - 1].why_no_cut = "data.validate needs a like cut in evaluation mode, which has none"
    if not kept:
        raise InputError(
            "data.validate cannot be used, as the model runs other layers in evaluation mode than a client and its "
            "helper hold for training. Evaluate with data.test instead."
        )


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().to_dense().to("cpu", copy=True, memory_format=torch.contiguous_format)
