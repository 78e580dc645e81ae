"""What training minimises and reports, and the optimizer that does it."""

import inspect
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.optim import Optimizer, lr_scheduler

from splitrt._errors import InputError, SplitrtError
from splitrt._job.code import Code, describe_failure
from splitrt._job.settings import Train
from splitrt._training.eager import eager
from splitrt._words import did_you_mean

_IGNORED_LABEL = -100


class Objective:
    def __init__(self, train: Train, code: Code) -> None:
        self.train = train
        self._loss = cross_entropy if train.loss is None else _function(code, train.loss, "train.loss")
        self._metric = accuracy if train.metric is None else _function(code, train.metric, "train.metric")
        self._rates = _learning_rates(train)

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

    def learning_rate(self, round_number: int) -> float | None:
        return self._rates[max(1, min(round_number, len(self._rates))) - 1]

    def optimizer(self, parameters: Iterable[nn.Parameter], round_number: int) -> Optimizer | None:
        distinct = list({id(parameter): parameter for parameter in parameters}.values())
        if not distinct:
            return None
        optimizer = make_optimizer(self.train, distinct)
        if self.train.schedule is not None:
            optimizer.param_groups[0]["lr"] = self.learning_rate(round_number)
        return optimizer


def make_optimizer(train: Train, parameters: list[nn.Parameter]) -> Optimizer:
    kind, args = _choose(train.optimizer, torch.optim, Optimizer, "train.optimizer")
    try:
        return eager(kind)(parameters, **args)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"train.optimizer: {kind.__name__} refuses its settings or a parameter: {str(error).rstrip('.')}. "
            "Correct the settings, or use an optimizer for parameters of any shape, such as SGD or AdamW."
        ) from error


def _choose(table: Mapping[str, Any], library: Any, base: type, setting: str) -> tuple[Any, dict[str, Any]]:
    """The class that a table names, and the rest of the table as its arguments."""
    kinds = {
        name: kind
        for name, kind in vars(library).items()
        if isinstance(kind, type) and issubclass(kind, base) and kind is not base and not name.startswith("_")
    }
    args = dict(table)
    name = str(args.pop("name", ""))
    kind = next((kind for known, kind in kinds.items() if known.lower() == name.lower()), None)
    if kind is None:
        advice = did_you_mean(name, list(kinds)) or f" Use one of {', '.join(sorted(kinds))}."
        raise InputError(f"{setting}.name = {name!r} is not a class of {library.__name__}.{advice}")
    accepted = list(inspect.signature(kind).parameters)[1:]
    for key in args:
        if key not in accepted:
            advice = did_you_mean(key, accepted) or f" It takes {', '.join(accepted)}."
            raise InputError(f"{setting}.{key} is not an argument of {kind.__name__}.{advice}")
    return kind, {key: tuple(value) if isinstance(value, list) else value for key, value in args.items()}


def _learning_rates(train: Train) -> list[float | None]:
    """One per round. Trying the optimizer and the schedule out here also finds their faults before training."""
    probes = [nn.Parameter(torch.ones(2, 2)), nn.Parameter(torch.ones(2))]
    optimizer = make_optimizer(train, probes)
    name = type(optimizer).__name__
    if isinstance(optimizer, torch.optim.LBFGS):
        raise InputError(f"train.optimizer: {name} needs the whole model at once. Use one such as SGD or AdamW.")
    for probe in probes:
        probe.grad = torch.ones_like(probe)
        if isinstance(optimizer, torch.optim.SparseAdam):
            probe.grad = probe.grad.to_sparse()
    try:
        optimizer.step()
    except Exception as error:
        raise InputError(f"train.optimizer: {name} cannot take a step with these settings: {error}") from error
    if train.schedule is None:
        return [optimizer.param_groups[0].get("lr")]
    kind, args = _choose(train.schedule, lr_scheduler, lr_scheduler.LRScheduler, "train.schedule")
    if kind is lr_scheduler.ReduceLROnPlateau:
        raise InputError("train.schedule: ReduceLROnPlateau follows a metric. Use one that follows the round number.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It cannot see the step above.
            schedule = kind(optimizer, **args)
            rates = [optimizer.param_groups[0]["lr"]]
            for _ in range(train.rounds - 1):
                schedule.step()
                rates.append(optimizer.param_groups[0]["lr"])
    except Exception as error:
        raise InputError(f"train.schedule: {kind.__name__} refuses its settings: {error}") from error
    if getattr(schedule, "cycle_momentum", False):
        raise InputError(f"train.schedule sets only the learning rate. Give {kind.__name__} cycle_momentum = false.")
    return rates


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
