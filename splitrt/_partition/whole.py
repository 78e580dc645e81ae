"""The whole model, which only the coordinator holds."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from splitrt._data.seeds import seeded
from splitrt._errors import InputError
from splitrt._job.code import Code, describe_failure
from splitrt._job.settings import ModelSettings
from splitrt._partition.build import build_whole, set_training_mode
from splitrt._partition.cutting import Cutter, TrialBatch
from splitrt._partition.example import in_words, synthesize
from splitrt._partition.layer import Loop, Outcome
from splitrt._partition.part import is_batch_of_one, leaving_tensors
from splitrt._partition.plain import PlainModel, copy_of
from splitrt._partition.skeleton import Skeleton
from splitrt._partition.slots import Slots, State
from splitrt._partition.trial import Findings, try_plainly
from splitrt._partition.weights import freeze, load_weights
from splitrt._patches.placement import OnDevice
from splitrt._types.batch import Example
from splitrt._types.outline import Outline

#: The rehearsal takes at least this many optimizer steps.
_REHEARSED_STEPS = 3

Crossing = tuple[int, tuple[Tensor, ...], tuple[Tensor | None, ...]]


class WholeModel:
    """The user's model with its weights. It is cut for the devices, and evaluated uncut."""

    #: What devices will build, and what plain PyTorch showed of the step. They are there after `cut`.
    skeleton: Skeleton
    findings: Findings
    #: The batches that it was rehearsed on.
    samples: Sequence[TrialBatch]

    def __init__(self, model: ModelSettings, code: Code, folder: Path, seed: int) -> None:
        self._model, self._code = model, code
        self.module = build_whole(model, code, seed)
        #: The modules that the build function left in evaluation mode, and that are trained in training mode.
        self.left_in_eval = [path for path, inner in self.module.named_modules() if not inner.training]
        set_training_mode(self.module, model)
        self.left_in_eval = [path for path in self.left_in_eval if self.module.get_submodule(path).training]
        if model.weights is not None:
            load_weights(self.module, folder / Path(model.weights).expanduser())
        freeze(self.module, model.freeze)
        self._slots = Slots(self.module)
        self._constants = {name: self._slots[name].detach().clone() for name in self._slots.constants}

    def _live(self) -> State:
        return self._slots.pick(self._slots.state_names)

    def state(self) -> State:
        return {name: _copy(tensor) for name, tensor in self._live().items()}

    def load(self, state: Mapping[str, Tensor]) -> None:
        """Take the values of `state`, or of what `export` made of it."""
        for name, tensor in self._live().items():
            # A buffer may have taken another shape in training.
            tensor.data = state[name].detach().to(tensor.dtype, copy=True)
        for name, constant in self._constants.items():
            self._slots[name] = constant.clone()

    def export(self, state: Mapping[str, Tensor]) -> State:
        """`state` under every key of the model's state_dict, with a tied tensor copied for each of its names."""
        canonical = self._slots.canonical
        own = self.module.state_dict()
        return {key: _copy(state.get(canonical.get(key, key), own[key])) for key in own}

    def evaluate(self, loop: Loop, batch: Any) -> Outcome:
        """The step on the uncut model, in evaluation mode."""
        if self.module.training:
            self.module.eval()
        with torch.no_grad(), OnDevice("cpu"):
            return loop.evaluate(self.module, batch)

    def plain(self, loop: Loop) -> PlainModel:
        """The model in training mode, to try things on."""
        set_training_mode(self.module, self._model)
        return PlainModel(self.module, self._slots, loop)

    def cut(
        self,
        loop: Loop,
        example: Example,
        samples: Sequence[TrialBatch] = (),
        *,
        validates: bool = False,
        needs_private_cut: bool = True,
    ) -> Outline:
        """Find the layers for batches as large as `example`, and rehearse them on the smaller `samples`."""
        plain = self.plain(loop)
        samples = self.samples = _usable(plain, example, samples)
        self.findings = try_plainly(plain, [sample.batch for sample in samples])
        cutter = Cutter(plain, self._model, self._code, example, samples, self.findings)
        outline, self.skeleton, warnings = cutter.cut(needs_private_cut=needs_private_cut)
        self.findings.warnings += warnings
        del plain, cutter
        if validates:
            self._cut_evaluation(loop, outline, samples, needs_private_cut)
        return outline

    def _cut_evaluation(self, loop: Loop, outline: Outline, samples: Sequence[TrialBatch], private: bool) -> None:
        self.module.eval()
        plain = PlainModel(self.module, self._slots, loop)
        cutter = Cutter(plain, self._model, self._code, outline.example, samples, self.findings)
        try:
            outline.evaluation = cutter.cut(needs_private_cut=private).outline
        except InputError as error:
            raise InputError(f"data.validate needs the model cut in evaluation mode too. {error}") from error
        finally:
            set_training_mode(self.module, self._model)
        if outline.evaluation_cuts(*max(outline.legal_cuts(), key=lambda cuts: cuts[1] - cuts[0])) is None:
            raise InputError(
                "data.validate cannot be used, as the model runs other layers in evaluation mode than a client and its "
                "helper hold for training. Evaluate with data.test instead."
            )

    def crossings(self, batch: Any) -> Iterator[Crossing]:
        """What would cross the cut after each layer but the last, and its gradients. Nothing, where no cut can be."""
        layers = self.skeleton.outline.layers
        crossing: list[tuple[Tensor, ...]] = []
        gradients: dict[tuple[int, int], Tensor] = {}
        hooks = contextlib.ExitStack()

        def record(values: list[Any]) -> None:
            index = len(crossing)
            layer = layers[index]
            sent = leaving_tensors(values, layer) if layer.can_cut_after and index + 1 < len(layers) else ()
            for position, tensor in enumerate(sent):
                if tensor.requires_grad:
                    hooks.enter_context(tensor.register_hook(partial(gradients.__setitem__, (index, position))))
            crossing.append(tuple(map(torch.clone, sent)) if layer.overwritten else sent)

        # The codecs are to find the tensors as they do on a device: with their graph, and without hooks of ours.
        with hooks, seeded(0), torch.enable_grad():
            (part,) = self.skeleton.parts([(0, len(layers))], self._live(), "cpu")
            part.backward_from(part(copy_of(batch), 0, record).loss, retain_graph=True)
        for index, sent in enumerate(crossing[:-1]):
            yield index, sent, tuple(gradients.get((index, position)) for position in range(len(sent)))


def made_up_batches(examples: Sequence[Example], count: int = _REHEARSED_STEPS) -> list[TrialBatch]:
    """A batch like each of `examples`, and further ones until there are `count`."""
    turns = [examples[seed % len(examples)] for seed in range(max(count, len(examples)))]
    return [TrialBatch(example, synthesize(example, seed=seed)) for seed, example in enumerate(turns)]


def _usable(plain: PlainModel, example: Example, samples: Sequence[TrialBatch]) -> Sequence[TrialBatch]:
    """`samples`; or full batches, for a model that takes no others."""
    if samples and all(failure_on(plain, sample) is None for sample in samples):
        return samples
    full = made_up_batches([example])
    if error := failure_on(plain, full[0]):
        raise error
    return full


def failure_on(plain: PlainModel, sample: TrialBatch) -> InputError | None:
    """Why plain PyTorch cannot train on this batch."""
    try:
        with plain.undisturbed():
            plain.step(sample.batch)
    except InputError as error:
        return error
    except Exception as error:
        fix = "Make the data and the model agree in shape and type, or say in train.step how a batch is used."
        if isinstance(error, AssertionError):
            fix += " The batch's values may be made up, so take out any check that only real data passes."
        if is_batch_of_one(error):
            fix = "BatchNorm cannot train on a batch of one sample: raise train.batch_size, or use GroupNorm."
        cause = describe_failure(error).rstrip(".")
        return InputError(f"The model fails on a batch ({in_words(sample.example)}): {cause}. {fix}")
    return None


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", copy=True, memory_format=torch.contiguous_format)
