"""Where a job leaves something to be guessed, and the guess may be wrong. Such a job is refused before training."""

import inspect
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from torch import Tensor, nn

from splitrt._errors import InputError
from splitrt._model.checks.plain_model import PlainModel, copy_of
from splitrt._model.checks.plain_trial import graph_nodes
from splitrt._model.layer import Outcome, is_built_in
from splitrt._patches.wrappers import innermost
from splitrt._training.lightning import is_lightning
from splitrt._training.objective import Objective, is_pair, own_loss
from splitrt._training.scores import has_classes_last, has_classes_second
from splitrt._tree import spreads, takes, tensors
from splitrt._words import some


def check_step(plain: PlainModel, objective: Objective, batch: Any, *, shapes_vary: bool) -> None:
    """Of a step that the job only implies."""
    train, inner = objective.train, innermost(plain.module)
    if train.step is not None or (train.loss is None and is_lightning(inner)):
        return
    if is_pair(batch) and _runs_either_way(plain, batch[0]):
        raise InputError(
            "A sample's input has several items, and forward takes them both as one argument and spread over several. "
            "Say in a train.step which you mean."
        )
    if train.loss is not None:
        return
    if hasattr(inner, "training_step") and "lightning" not in getattr(inner.training_step, "__module__", ""):
        raise InputError(
            "The model has a training_step method, which only a LightningModule is trained with. "
            "Call it from a train.step, or name another loss in train.loss."
        )
    with plain.undisturbed():
        outcome = plain.step(batch)
    is_default = own_loss(outcome.output) is None
    if dropped := next(_dropped_outputs(plain, outcome, is_default), None):
        loss = "cross-entropy on its first output" if is_default else "the loss that it returns"
        raise InputError(
            f"The model returns {dropped}, which {loss} would leave out. Name the whole loss in train.step or "
            "train.loss."
        )
    if is_default:
        _check_axes(outcome.scores, outcome.targets, shapes_vary)


def _check_axes(scores: Tensor, targets: Tensor, shapes_vary: bool) -> None:
    if targets.is_floating_point() or scores.ndim != 3 or not has_classes_second(scores, targets):
        return
    if has_classes_last(scores, targets):
        raise InputError(
            f"The scores have shape {list(scores.shape)}, so either of the last two dimensions may hold the classes. "
            'If they come second, set train.loss = "torch.nn:CrossEntropyLoss". Else say so in a train.step.'
        )
    if shapes_vary:
        raise InputError(
            "The scores are (batch, classes, steps), and the number of steps varies, so the default loss would misread "
            'a batch with as many steps as classes. Set train.loss = "torch.nn:CrossEntropyLoss".'
        )


def _dropped_outputs(plain: PlainModel, outcome: Outcome, is_default: bool) -> Iterator[str]:
    """A penalty or a further head. Features that the loss has passed through, and what is made of it, are neither."""
    output, trained = outcome.output, graph_nodes(outcome.loss)
    named = (
        [value for key, value in output.items() if "loss" in str(key).lower()] if isinstance(output, Mapping) else []
    )
    names = {id(parameter): name for name, parameter in plain.module.named_parameters()}
    for tensor in tensors(output):
        if tensor.grad_fn is None or tensor.grad_fn in trained:
            continue
        nodes = graph_nodes(tensor, trained)
        weights = [names[id(node.variable)] for node in nodes if id(getattr(node, "variable", None)) in names]
        if tensor.ndim == 0 or any(tensor is each for each in named):
            if nodes & trained != {outcome.loss.grad_fn}:
                yield "what looks like a loss term"
        elif weights and is_default:
            yield f"a further output, made with {some(sorted(weights))}"
        elif math.prod(tensor.shape[1:]) == 1 and is_default and nodes & trained != {outcome.scores.grad_fn}:
            yield "what looks like a loss term"  # One value, or one for each sample, and not made of the scores.


def _runs_either_way(plain: PlainModel, inputs: Any) -> bool:
    inner = innermost(plain.module)
    if not spreads(inner, inputs) or not takes(inner, 1) or (len(inputs) == 1 and not isinstance(inputs, Mapping)):
        return False
    with suppress(Exception), plain.undisturbed():
        inner(copy_of(inputs))
        return True
    return False


def check_modes(model: nn.Module, left_in_eval: Sequence[str]) -> None:
    """Of the modules that the build function left in evaluation mode, those that now act otherwise."""
    # from_pretrained leaves all of a model in evaluation mode, which says nothing of one that is to be trained.
    left = {model.get_submodule(path) for path in left_in_eval}
    pretrained = {
        inner
        for module in model.modules()
        if hasattr(type(module), "from_pretrained")
        and module in left
        and any(each.requires_grad for each in module.parameters())
        for inner in module.modules()
    }
    modules = {path: model.get_submodule(path) for path in left_in_eval}
    paths = [path or "the model" for path, module in modules.items() if module not in pretrained and _has_modes(module)]
    if paths:
        raise InputError(
            f"model.build leaves {some(paths)} in evaluation mode, which a loop's model.train() would undo. To keep "
            "them so, list them in model.keep_eval. To train them, call train() on the model that you return."
        )


def _has_modes(module: nn.Module) -> bool:
    if not is_built_in(module):
        kinds = [kind for kind in type(module).__mro__ if not kind.__module__.startswith("torch.nn.")]
        if any("self.training" in _source(kind) for kind in kinds):
            return True
    rates = (getattr(module, name, 0) for name in ("p", "dropout"))
    return bool(getattr(module, "track_running_stats", False)) or any(type(r) is float and r > 0 for r in rates)


def _source(kind: type) -> str:
    try:
        return inspect.getsource(kind)
    except (OSError, TypeError):
        return ""
