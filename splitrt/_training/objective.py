"""What training minimises and reports."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from splitrt._errors import InputError, SplitrtError
from splitrt._job.code import Code, describe_failure
from splitrt._job.settings import TrainSettings
from splitrt._training.optimizers import Optimizers

_IGNORED_LABEL = -100


class Objective:
    def __init__(self, train: TrainSettings, code: Code) -> None:
        self.train = train
        self._loss = cross_entropy if train.loss is None else _function(code, train.loss, "train.loss")
        self._metric = accuracy if train.metric is None else _function(code, train.metric, "train.metric")
        self.optimizers = Optimizers(train)

    def loss(self, output: Any, targets: Any) -> Tensor:
        loss = _apply(self._loss, "train.loss", output, targets)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise InputError("train.loss must return a tensor with one value. Return the mean over the batch.")
        return loss

    def metric(self, output: Any, targets: Any) -> float | None:
        """The batch's mean. None where there is no metric of the user's and accuracy makes no sense."""
        with torch.no_grad():
            value = _apply(self._metric, "train.metric", output, targets)
        try:
            return None if value is None else float(torch.as_tensor(value, dtype=torch.float64).mean())
        except (TypeError, ValueError) as error:
            raise InputError(f"train.metric returned a {type(value).__name__}. Return a number.") from error

    def autocast(self, device: torch.device) -> AbstractContextManager[Any]:
        """What forward passes and the loss run under. bfloat16 has float32's range, so the loss needs no scaling."""
        wanted = self.train.mixed_precision and device.type == "cuda"
        return torch.autocast("cuda", torch.bfloat16) if wanted else nullcontext()


def _function(code: Code, reference: str, setting: str) -> Callable[[Any, Any], Any]:
    found = code.resolve(reference, setting)
    try:
        return found() if isinstance(found, type) else found
    except TypeError as error:
        raise InputError(f"{setting} = {reference!r} needs arguments: {error}. Wrap it in a function.") from error


def _apply(function: Callable[[Any, Any], Any], setting: str, output: Any, targets: Any) -> Any:
    try:
        return function(output, targets)
    except (SplitrtError, MemoryError, torch.cuda.OutOfMemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"{setting} fails on the model's output and the batch's targets: {describe_failure(error).rstrip('.')}. "
            f"Set {setting} to a function of (output, targets) that suits them."
        ) from error


def _scores(output: Any) -> Any:
    """The class scores in an output: its `logits`, or the first of several, as beside auxiliary outputs."""
    if isinstance(output, Mapping):
        return output["logits"] if "logits" in output else next(iter(output.values()), None)
    return output[0] if isinstance(output, (tuple, list)) else getattr(output, "logits", output)


def _align(scores: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Scores with classes in dimension 1, and labels to match."""
    if scores.ndim == labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    classes_second = scores.shape[:1] + scores.shape[2:] == labels.shape
    # Where both readings fit, three dimensions are a sequence, which has its classes last.
    if scores.ndim > 2 and scores.shape[:-1] == labels.shape and (scores.ndim == 3 or not classes_second):
        return scores.flatten(0, -2), labels.flatten().long()
    return scores, labels.long()


def _classes(scores: Tensor, targets: Tensor) -> int:
    if targets.is_floating_point():
        return min(scores.shape[1:]) if scores.ndim == 3 else scores.shape[1]
    return _align(scores, targets)[0].shape[1]


def cross_entropy(output: Any, targets: Tensor) -> Tensor:
    scores = _scores(output)
    if scores.ndim < 2 or _classes(scores, targets) == 1:
        raise InputError(
            f"The model's output has shape {list(scores.shape)}: one score, where the default loss, cross-entropy, "
            'needs one per class. Set train.loss = "torch.nn:MSELoss" for a regression, or '
            '"torch.nn:BCEWithLogitsLoss" for two classes, with float targets of that shape.'
        )
    if targets.is_floating_point():
        return functional.cross_entropy(scores, targets)
    scores, labels = _align(scores, targets)
    classes = scores.shape[1]
    # Checked here, as on CUDA a bad label ends in a device-side assertion that names nothing.
    wrong = labels[((labels < 0) | (labels >= classes)) & (labels != _IGNORED_LABEL)]
    if wrong.numel():
        raise InputError(
            f"Label {int(wrong[0])} is out of range: the model has {classes} outputs, for labels 0 to {classes - 1}. "
            "Number the labels from 0, or give the model more classes."
        )
    return functional.cross_entropy(scores, labels)


def accuracy(output: Any, targets: Any) -> Tensor | None:
    scores = _scores(output)
    if not isinstance(scores, Tensor) or not isinstance(targets, Tensor) or targets.is_floating_point():
        return None
    scores, labels = _align(scores, targets)
    if scores.ndim < 2 or scores.shape[1] < 2 or scores.shape[:1] + scores.shape[2:] != labels.shape:
        return None
    counted = labels != _IGNORED_LABEL
    return (scores.argmax(1) == labels)[counted].double().mean() if counted.any() else None
