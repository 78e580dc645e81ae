"""The body of the user's training loop: their own step, or the one that their job implies."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from splitrt._errors import InputError, SplitrtError
from splitrt._hardware.device import is_out_of_memory
from splitrt._hardware.precision import autocast
from splitrt._job.code import Code, describe_failure
from splitrt._job.settings import TrainSettings
from splitrt._model.layer import Outcome
from splitrt._patches.wrappers import innermost, uncompiled
from splitrt._training.lightning import is_lightning, training_step
from splitrt._training.optimizers import Optimizers
from splitrt._training.scores import (
    LossWatch,
    align,
    classifies,
    count_right,
    cross_entropy,
    has_classes_last,
    has_classes_second,
    scores_in,
)
from splitrt._tree import call, takes

_USE_STEP = "Set train.step to a function of (model, batch) that returns the loss."


class Objective:
    """What training minimises, in this order: `train.step`, `train.loss`, a LightningModule's `training_step`, the
    loss that the model returns, and cross-entropy."""

    def __init__(self, train: TrainSettings, code: Code) -> None:
        self.train = train
        self.optimizers = Optimizers(train)
        self._step = None if train.step is None else _function(code, train.step, "train.step")
        self._loss = None if train.loss is None else _function(code, train.loss, "train.loss")
        self.functions = [function for function in (self._step, self._loss) if function is not None]
        self.has_own_step = self._step is not None
        #: The batch's number in its round, which a `training_step` is told.
        self.batch_index = 0

    def step(self, model: nn.Module, batch: Any) -> Outcome:
        if self._step is not None:
            return _outcome(self._step(model, batch), "train.step")
        inner: Any = innermost(model)
        if self._loss is None and is_lightning(inner):
            return _outcome(training_step(inner, batch, self.batch_index), "training_step")
        if self._loss is None and isinstance(batch, Mapping):
            return _step_on_fields(inner, batch)
        if not is_pair(batch):
            raise InputError(f"A batch is {_form(batch)}, not a pair of inputs and targets. {_USE_STEP}")
        inputs, targets = batch
        output = call(inner, inputs)
        if self._loss is not None:
            return Outcome(self._named_loss(output, targets), output, scores_in(output), targets)
        if (loss := own_loss(output)) is not None:
            return Outcome(loss, output, None, targets)
        return Outcome(cross_entropy(output, targets), output, scores_in(output), targets)

    def evaluate(self, model: nn.Module, batch: Any) -> Outcome:
        """The step, and how many labels its scores name rightly."""
        with LossWatch() as comparisons:
            outcome = self.step(model, batch)
        if outcome.skipped:
            return outcome
        seen = comparisons.seen
        only = seen[0] if len(seen) == 1 else None
        scores, targets = outcome.scores, outcome.targets
        are_told = isinstance(scores, Tensor) and isinstance(targets, Tensor) and not targets.is_floating_point()
        if are_told and self._loss is not None and (scores.ndim == 2 or not seen):
            # A loss of the user's may take the output for anything, such as embeddings, and compare those in turn.
            of_labels = [each for each in seen if torch.equal(each.labels.flatten(), targets.flatten().long())]
            only = only if of_labels else None
            is_compared = any(each.scores.shape == scores.shape for each in of_labels)
            are_told = is_compared or classifies(self._loss, outcome.output, scores, targets)
        elif are_told and not seen and scores.ndim == 3:
            are_told = not (has_classes_last(scores, targets) and has_classes_second(scores, targets))
        if only and scores is None:
            scores, targets = only.scores, only.labels
        if only and not (are_told and self._trusts(scores, only.scores)):
            counted = count_right(only.scores, only.labels, [only.ignored])
        else:
            counted = count_right(*align(scores, targets), [each.ignored for each in seen]) if are_told else None
        output = scores if outcome.output is None else outcome.output
        per_label = counted is not None and comparisons.gives_mean_over_labels(outcome.loss)
        return Outcome(outcome.loss, output, scores, targets, counted, per_label)

    def _trusts(self, told: Tensor, compared: Tensor) -> bool:
        """Whether accuracy goes by the scores that the step or the model gave, and not by those that the loss saw."""
        if told.ndim > 2 and told.shape == compared.shape:
            return False  # Only the loss knows which dimension holds the classes.
        return self._step is not None or told.ndim == 2

    def _named_loss(self, output: Any, targets: Any) -> Tensor:
        assert self._loss is not None
        try:
            loss = self._loss(output, targets)
        except Exception as error:
            if isinstance(error, SplitrtError) or is_out_of_memory(error):
                raise
            raise InputError(
                "train.loss fails on the model's output and the batch's targets: "
                f"{describe_failure(error).rstrip('.')}. Set train.loss to a function of (output, targets) that suits "
                "them, or train.step to the body of your loop, which gets batches just as a DataLoader gives them."
            ) from error
        return _one_value(loss, "train.loss")

    def optimizer(self, parameters: Iterable[nn.Parameter]) -> Optimizer | None:
        return self.optimizers.make(parameters)

    def autocast(self, device: torch.device) -> AbstractContextManager[Any]:
        """What forward passes and the loss run under. bfloat16 has float32's range, so the loss needs no scaling."""
        return autocast(device, self.train.mixed_precision, on_cpus=self.train.cpu_bfloat16)


def is_pair(batch: Any) -> bool:
    return isinstance(batch, tuple | list) and len(batch) == 2


def own_loss(output: Any) -> Tensor | None:
    """The loss that a model returns: alone, first in a tuple, or under the name `loss`."""
    if isinstance(output, Mapping):
        found = output.get("loss")
    elif hasattr(output, "loss"):
        found = output.loss
    else:
        first = output[0] if isinstance(output, tuple | list) and output else output
        return first if isinstance(first, Tensor) and first.ndim == 0 else None
    return found if isinstance(found, Tensor) and found.numel() == 1 else None


def _step_on_fields(model: nn.Module, batch: Mapping[str, Any]) -> Outcome:
    advice = f"A batch is {_form(batch)}, and the job does not say which of them is the target. {_USE_STEP}"
    try:
        output = call(model, batch)
    except (TypeError, AttributeError) as error:
        raise InputError(f"{advice} The model does not take them as they are: {describe_failure(error)}") from error
    if (loss := own_loss(output)) is None:
        raise InputError(advice)
    return Outcome(loss, output)


def _outcome(result: Any, source: str) -> Outcome:
    if isinstance(result, Mapping) and "loss" in result:
        result = result["loss"]
    if result is None:
        return Outcome(torch.zeros(()), skipped=True)
    if not isinstance(result, tuple | list):
        return Outcome(_one_value(result, source))
    if len(result) != 3:
        raise InputError(f"{source} returned {len(result)} values. Return the loss, or (loss, scores, targets).")
    loss, scores, targets = result
    return Outcome(_one_value(loss, source), scores, scores, targets)


def _one_value(loss: Any, source: str) -> Tensor:
    if not isinstance(loss, Tensor) or loss.numel() != 1:
        raise InputError(f"{source} must return the loss as a tensor with one value. Return the mean over the batch.")
    return loss


def _form(batch: Any) -> str:
    if isinstance(batch, Mapping):
        return f"a dict of {', '.join(map(str, batch))}"
    return f"a list of {len(batch)} items" if isinstance(batch, tuple | list) else f"one {type(batch).__name__}"


def _function(code: Code, reference: str, setting: str) -> Callable[[Any, Any], Any]:
    found = code.resolve(reference, setting)
    try:
        function = uncompiled(found() if isinstance(found, type) else found)
    except TypeError as error:
        raise InputError(f"{setting} = {reference!r} needs arguments: {error}. Wrap it in a function.") from error
    if setting == "train.step" and not takes(function, 2):
        raise InputError(f"train.step = {reference!r} must take two arguments: the model and a batch.")
    return function
