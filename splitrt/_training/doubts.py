"""Where a job leaves something to be guessed, and the guess may be wrong. Each doubt is a sentence for the user."""

import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn

from splitrt._errors import InputError
from splitrt._job.settings import TrainSettings
from splitrt._partition.layer import is_built_in
from splitrt._partition.plain import PlainModel, copy_of
from splitrt._patches.wrappers import innermost
from splitrt._training.objective import Objective, is_lightning, is_pair, own_loss
from splitrt._training.scores import LossWatch, has_classes_last, has_classes_second
from splitrt._tree import spreads, takes, tensors
from splitrt._words import some

#: Methods with which a LightningModule changes its training beyond `training_step`.
_LIGHTNING_HOOKS = (
    *("backward", "optimizer_step", "optimizer_zero_grad", "configure_gradient_clipping", "configure_model"),
    *("on_before_backward", "on_after_backward", "on_before_optimizer_step", "on_before_zero_grad"),
    *("on_fit_start", "on_train_start", "on_train_epoch_start", "on_train_batch_start", "on_train_batch_end"),
    *("on_before_batch_transfer", "on_after_batch_transfer"),
)


def doubts_about_step(
    plain: PlainModel, objective: Objective, batch: Any, without_gradient: Sequence[str], *, shapes_vary: bool
) -> Iterator[str]:
    """Raises InputError where a guess is certain to go wrong."""
    train, inner = objective.train, innermost(plain.module)
    if train.step is None and train.loss is None and is_lightning(inner):
        yield from _doubts_about_lightning(inner, objective)
        return
    with plain.undisturbed(), LossWatch() as comparisons:
        outcome = plain.step(batch)
    is_default = train.step is None and train.loss is None and own_loss(outcome.output) is None
    yield from _doubts_about_axes(outcome.scores, outcome.targets, is_default, bool(comparisons.seen), shapes_vary)
    if train.step is not None:
        return
    if hasattr(inner, "training_step") and train.loss is None and not _is_bare_lightning(inner):
        yield "The model has a training_step method, which is not used. Call it from a train.step to train with it."
    if is_pair(batch) and _runs_either_way(plain, batch[0]):
        yield (
            "A sample's input has several items, which are spread over the arguments of forward, though it also takes "
            "them as one. Say in a train.step which you mean."
        )
    if train.loss is None and without_gradient:
        loss = "cross-entropy on the model's first output" if is_default else "the loss that the model returns"
        yield (
            f"No gradient reaches {some(list(without_gradient))} from {loss}, which leaves it untrained. "
            "Name the right loss in train.step or train.loss, or list those parameters in model.freeze."
        )
    elif is_default and _has_loss_term(outcome.output):
        yield (
            "The model returns what looks like a loss term beside its scores, and only cross-entropy on the scores is "
            "trained. Name the whole loss in train.step or train.loss."
        )


def _doubts_about_axes(
    scores: Any, targets: Any, is_default: bool, loss_was_seen: bool, shapes_vary: bool
) -> Iterator[str]:
    if not (isinstance(scores, Tensor) and isinstance(targets, Tensor)) or targets.is_floating_point():
        return
    if scores.ndim != 3 or not has_classes_second(scores, targets):
        return
    if has_classes_last(scores, targets) and (is_default or not loss_was_seen):
        yield (
            f"The scores have shape {list(scores.shape)}, so either of the last two dimensions may hold the classes. "
            f"{'The loss and accuracy take' if is_default else 'Accuracy takes'} the last. If it is the other, "
            'set train.loss = "torch.nn:CrossEntropyLoss".'
        )
    elif is_default and shapes_vary:
        raise InputError(
            "The scores are (batch, classes, steps), and the number of steps varies, so the default loss would misread "
            'a batch with as many steps as classes. Set train.loss = "torch.nn:CrossEntropyLoss".'
        )


def _has_loss_term(output: Any) -> bool:
    is_named = isinstance(output, Mapping) and any("loss" in str(key).lower() for key in output)
    return is_named or any(tensor.ndim == 0 and tensor.requires_grad for tensor in tensors(output))


def _runs_either_way(plain: PlainModel, inputs: Any) -> bool:
    inner = innermost(plain.module)
    if not spreads(inner, inputs) or not takes(inner, 1) or (len(inputs) == 1 and not isinstance(inputs, Mapping)):
        return False
    with suppress(Exception), plain.undisturbed():
        inner(copy_of(inputs))
        return True
    return False


def _is_bare_lightning(module: nn.Module) -> bool:
    return "lightning" in getattr(module.training_step, "__module__", "")


def _doubts_about_lightning(module: Any, objective: Objective) -> Iterator[str]:
    own = [kind for kind in type(module).__mro__ if not kind.__module__.startswith(("lightning", "pytorch_lightning"))]
    if hooks := [name for name in _LIGHTNING_HOOKS if any(name in vars(kind) for kind in own)]:
        yield f"Only the LightningModule's training_step is run, and not its {some(hooks)}."
    if counters := sorted(set(re.findall(r"self\.(current_epoch|global_step)", _source(type(module))))):
        yield f"The LightningModule reads {some(counters)}, which stays 0 here, as there is no Trainer."
    theirs = _configured_optimizer(module)
    ours = objective.optimizer([nn.Parameter(torch.zeros(1))])
    if theirs and ours and (_described(theirs) != _described(ours) or len(theirs.param_groups) > 1):
        yield (
            f"The job's train.optimizer is used, which is {_described(ours)}, and not that of configure_optimizers, "
            f"which is {_described(theirs)}. Set train.optimizer to match."
        )


def _configured_optimizer(module: Any) -> torch.optim.Optimizer | None:
    found = None
    with suppress(Exception):
        found = module.configure_optimizers()
        while found and not isinstance(found, torch.optim.Optimizer):
            found = found["optimizer"] if isinstance(found, Mapping) else found[0]
    return found if isinstance(found, torch.optim.Optimizer) else None


def _described(optimizer: torch.optim.Optimizer) -> str:
    keys = ("lr", "momentum", "betas", "weight_decay")
    settings = ", ".join(f"{key}={optimizer.defaults[key]}" for key in keys if optimizer.defaults.get(key))
    return f"{type(optimizer).__name__}({settings})"


def doubts_about_lists(model: nn.Module, train: TrainSettings, stacked: Sequence[str]) -> Iterator[str]:
    """`stacked` are the places in a batch where a job without a step has made one tensor of lists of numbers."""
    if train.loss is not None:
        stacked = [place for place in stacked if place.startswith("batch[1]")]
    elif not is_lightning(innermost(model)):
        return
    if stacked:
        yield (
            f"Each sample has a list of numbers at {some(list(stacked))}, and these become one tensor with a row "
            "for each sample. A DataLoader gives a list of tensors instead, and so does a job with train.step."
        )


def doubts_about_modes(model: nn.Module, left_in_eval: Sequence[str]) -> Iterator[str]:
    """Of the modules that the build function left in evaluation mode, those that now act otherwise."""
    # from_pretrained leaves every model in evaluation mode, which says nothing of one that is to be trained.
    pretrained = {
        inner
        for module in model.modules()
        if hasattr(type(module), "from_pretrained") and any(each.requires_grad for each in module.parameters())
        for inner in module.modules()
    }
    modules = {path: model.get_submodule(path) for path in left_in_eval}
    paths = [path or "the model" for path, module in modules.items() if module not in pretrained and _has_modes(module)]
    if paths:
        yield (
            f"model.build leaves {some(paths)} in evaluation mode, but the whole model is trained in training mode. "
            "List such modules in model.keep_eval to keep them so, or call train() on the model that you return."
        )


def _has_modes(module: nn.Module) -> bool:
    if not is_built_in(module):
        return "self.training" in _source(type(module))
    rates = (getattr(module, name, 0) for name in ("p", "dropout"))
    return bool(getattr(module, "track_running_stats", False)) or any(type(r) is float and r > 0 for r in rates)


def _source(kind: type) -> str:
    try:
        return inspect.getsource(kind)
    except (OSError, TypeError):
        return ""
