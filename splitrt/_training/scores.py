"""Class scores and their labels: the default loss, and which scores accuracy is counted on."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from splitrt._errors import InputError
from splitrt._model.batch.describe import is_distribution
from splitrt._tree import map_leaves

IGNORED_LABEL = -100


def scores_in(output: Any) -> Any:
    """The class scores in an output: its `logits`, or the first of several, as beside auxiliary outputs."""
    if isinstance(output, Mapping):
        return output["logits"] if "logits" in output else next(iter(output.values()), None)
    return output[0] if isinstance(output, tuple | list) else getattr(output, "logits", output)


def has_classes_last(scores: Tensor, labels: Tensor) -> bool:
    """Where both readings fit, three dimensions are a sequence, which has its classes last."""
    fits_last = scores.ndim > 2 and scores.shape[:-1] == labels.shape
    return fits_last and (scores.ndim == 3 or not has_classes_second(scores, labels))


def has_classes_second(scores: Tensor, labels: Tensor) -> bool:
    return scores.ndim > 1 and scores.shape[:1] + scores.shape[2:] == labels.shape


def align(scores: Tensor, labels: Tensor) -> tuple[Tensor, Tensor]:
    """Scores with classes in dimension 1, and labels to match."""
    if scores.ndim == labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    if has_classes_last(scores, labels):
        return scores.flatten(0, -2), labels.flatten().long()
    return scores, labels.long()


def _classes(scores: Tensor, targets: Tensor) -> int:
    if targets.is_floating_point():
        return min(scores.shape[1:]) if scores.ndim == 3 else scores.shape[1]
    return align(scores, targets)[0].shape[1]


def cross_entropy(output: Any, targets: Any) -> Tensor:
    """The loss of a job that names none. It refuses whatever it would certainly get wrong."""
    scores = scores_in(output)
    if not isinstance(scores, Tensor) or not isinstance(targets, Tensor):
        odd = f"the targets are a {type(targets).__name__}" if isinstance(scores, Tensor) else "the output holds none"
        raise InputError(
            f"The default loss, cross-entropy, needs a tensor of scores and one of labels, but {odd}. "
            "Set train.loss to a function of (output, targets), or train.step to the body of your loop."
        )
    if scores.ndim < 2 or _classes(scores, targets) == 1:
        raise InputError(
            f"The model's output has shape {list(scores.shape)}: one score, where the default loss, cross-entropy, "
            'needs one per class. Set train.loss = "torch.nn:MSELoss" for a regression, or '
            '"torch.nn:BCEWithLogitsLoss" for two classes, with float targets of that shape. '
            "If the model takes the targets as an argument, set train.step to the body of your loop."
        )
    if targets.is_floating_point():
        if not is_distribution(targets):
            raise InputError(
                "The targets are floats that are no probabilities of classes, which the default loss, cross-entropy, "
                'cannot train on. Set train.loss = "torch.nn:MSELoss" for a regression, or '
                '"torch.nn:BCEWithLogitsLoss" for several labels at once. Give class numbers as integers.'
            )
        return functional.cross_entropy(scores, targets)
    scores, labels = align(scores, targets)
    classes = scores.shape[1]
    # Checked here, as on CUDA a bad label ends in a device-side assertion that names nothing.
    wrong = labels[((labels < 0) | (labels >= classes)) & (labels != IGNORED_LABEL)]
    if wrong.numel():
        raise InputError(
            f"Label {int(wrong[0])} is out of range: the model has {classes} outputs, for labels 0 to {classes - 1}. "
            "Number the labels from 0, or give the model more classes."
        )
    return functional.cross_entropy(scores, labels)


def count_right(scores: Tensor, labels: Tensor, ignored: Collection[int]) -> tuple[int, int] | None:
    """How many labels have the highest score, of how many. `scores` has its classes in dimension 1."""
    if not has_classes_second(scores, labels) or scores.shape[1] < 2:
        return None
    counted = (labels >= 0) & (labels < scores.shape[1])  # A label that names no class can only mean "ignore".
    for label in ignored:
        counted &= labels != label
    return int(((scores.argmax(1) == labels) & counted).sum()), int(counted.sum())


def classifies(loss: Callable[[Any, Any], Tensor], output: Any, scores: Tensor, labels: Tensor) -> bool:
    """Whether `loss` takes these scores of the output for those of classes, as a focal or a hinge loss does.

    Where all classes score alike, such a loss wants most of all that the label's score rises, whichever the label is.
    """
    aligned, flat_labels = align(scores, labels)
    if not (scores.is_floating_point() and has_classes_second(aligned, flat_labels)) or aligned.shape[1] < 2:
        return False
    classes = aligned.shape[1]
    others = torch.where((labels >= 0) & (labels < classes), (labels.long() + 1) % classes, labels).to(labels.dtype)
    for tried in (labels, others):
        with torch.enable_grad():
            even = torch.full_like(scores, 1 / classes).requires_grad_()
            try:
                value = loss(_replaced(output, scores, even.clone()), tried.clone())
                (gradient,) = torch.autograd.grad(value, even)
            except Exception:  # It has no such classes, or no gradient.
                return False
        gradient, wanted = align(gradient, tried)
        lowest = gradient.topk(2, dim=1, largest=False)
        is_wanted = (lowest.indices[:, 0] == wanted) & (lowest.values[:, 0] < lowest.values[:, 1])
        counts = (gradient != 0).any(1)
        if not counts.any() or not is_wanted[counts].all():
            return False
    return True


def _replaced(output: Any, old: Tensor, new: Tensor) -> Any:
    return map_leaves(lambda tensor: new if tensor is old else tensor, output)


class LossCall(NamedTuple):
    """One call of cross-entropy on class numbers."""

    scores: Tensor
    labels: Tensor
    ignored: int
    #: Its result, if that is the plain mean over the labels.
    mean: Tensor | None


class LossWatch(TorchFunctionMode):
    """Sees what a loss really compares, after the model or the step has shifted, transposed and masked it."""

    def __init__(self) -> None:
        super().__init__()
        self.seen: list[LossCall] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if func in (functional.cross_entropy, functional.nll_loss) and not args[1].is_floating_point():
            is_mean = kwargs.get("reduction", "mean") == "mean" and kwargs.get("weight") is None
            ignored = kwargs.get("ignore_index", IGNORED_LABEL)
            self.seen.append(LossCall(args[0], args[1], ignored, result if is_mean else None))
        return result

    def gives_mean_over_labels(self, loss: Tensor) -> bool:
        means = [each.mean for each in self.seen]
        return len(means) == 1 and means[0] is not None and torch.equal(means[0], loss)
