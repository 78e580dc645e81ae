"""Finds a frozen output layer whose logits the step needs only for cross-entropy, and takes that layer's call over."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor, nn

from splitrt._errors import InputError
from splitrt._model.checks.plain_model import PlainModel
from splitrt._model.finders.deferred_logits import HeadCall, computed, linear
from splitrt._model.finders.pending import resolved, unknown
from splitrt._model.finders.root import count_parameters
from splitrt._model.layer import BatchInFlight, Layer
from splitrt._patches.computing import is_inherited
from splitrt._patches.interception import FunctionPatch, intercepting_forward
from splitrt._patches.replacing import Namespace, source_namespaces
from splitrt._types.outline import Head

#: Unless a helper is to run it, a layer with fewer outputs is left as it is.
_LEAST_CLASSES = 4096

SHOWS_LABELS = (
    "plan.offload_head is on: a helper that runs the output layer can read every target token from the gradient, "
    "and so the text itself. `splitrt audit` measures that."
)


def cannot_offload(reason: str) -> InputError:
    return InputError(f"plan.offload_head cannot be used, as {reason}. Or set plan.offload_head = false.")


def find_head(plain: PlainModel, batches: Sequence[Any], *, offload: bool) -> Head | None:
    """Runs the step with the logits of every frozen linear layer deferred, and sees whose stay so."""
    paths = {
        module: path
        for path, module in plain.module.named_modules()
        if is_inherited(module, nn.Linear, "forward")
        and all(type(each) is nn.Parameter and not each.requires_grad for each in module.parameters())
        and not any(module.children())  # A parametrization would make the whole weight anew.
        and module.out_features >= (2 if offload else _LEAST_CLASSES)
    }
    calls: dict[nn.Module, list[HeadCall]] = {}

    def defer(module: nn.Module, forward: Any, args: Any, kwargs: Any) -> Tensor:
        logits = linear(_input(*args, **kwargs), module.weight, module.bias, None)
        calls.setdefault(module, []).append(logits.call)
        return logits

    functions = _function_patch(plain.module, source_namespaces(plain.module.modules(), plain.loop.functions))
    for seed, batch in enumerate(batches if paths else ()):
        # The cutting itself tells better why a step fails.
        with (
            suppress(Exception),
            plain.undisturbed(seed),
            intercepting_forward(paths, defer),
            functions.handled_by(_apply_to_values),
        ):
            plain.step(batch)
    served = [
        module
        for module, made in calls.items()
        if any(call.gave_loss for call in made)
        and not any(call.other_use if offload else call.head.gave_all_logits for call in made)
    ]
    if served:
        return Head(paths[max(served, key=count_parameters)], offload)
    if not offload:
        return None
    last = [module for module in plain.module.modules() if isinstance(module, nn.Linear)][-1:]
    if uses := [call.other_use for module in last for call in calls.get(module, ()) if call.other_use]:
        raise cannot_offload(
            f"the step gives the logits of {paths[last[0]]} to `{uses[0]}`, which needs all of them. While the model "
            "trains, only shift, reshape and cast them, and give them to cross_entropy with class numbers"
        )
    raise cannot_offload(
        "no frozen nn.Linear gives its output to cross_entropy. Freeze the output layer with its bias, and leave it "
        "without an adapter"
    )


def with_sliced_head(layers: list[Layer], model: nn.Module, head: Head, sources: Sequence[Namespace]) -> list[Layer]:
    """The same layers, in the last of which the head's logits are deferred. So they never reach a cut."""
    module, functions = model.get_submodule(head.path), _function_patch(model, sources)

    def defer(is_last: bool, module: nn.Module, forward: Any, args: Any, kwargs: Any) -> Tensor:
        hidden, logsumexp = _input(*args, **kwargs), None
        if waiting := unknown(hidden):  # Then the step is suspended here, and goes on in the last layer.
            hidden, logsumexp = resolved(waiting[0].through_head() if head.is_offloaded else (hidden, None))
        elif not is_last:
            return forward(hidden)
        return linear(resolved(hidden), module.weight, module.bias, logsumexp)

    def begin(run: Callable[..., list[Any]], values: list[Any], flight: BatchInFlight) -> list[Any]:
        with intercepting_forward([module], partial(defer, False)):
            return run(values, flight)

    def finish(run: Callable[..., list[Any]], values: list[Any], flight: BatchInFlight) -> list[Any]:
        with intercepting_forward([module], partial(defer, True)), functions.handled_by(_apply_to_values):
            return run(values, flight)

    layers = [replace(layers[0], run=partial(begin, layers[0].run)), *layers[1:]]
    return [*layers[:-1], replace(layers[-1], run=partial(finish, layers[-1].run))]


def _input(input: Tensor) -> Tensor:  # Named as in torch, for callers who give it by name.
    return input


def _function_patch(model: nn.Module, sources: Sequence[Namespace]) -> FunctionPatch:
    return FunctionPatch([*sources, *map(vars, model.modules())])


def _apply_to_values(apply: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """An `autograd.Function` would take the stand-in for a tensor without a gradient."""
    args, kwargs = computed((args, kwargs), "autograd.Function.apply")
    return apply(*args, **kwargs)
