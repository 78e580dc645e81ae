"""The ways to find a step's layers.

Where the step calls the model once, the layers are those of its forward method (`root`): the user's own blocks or the
children of an nn.Sequential (`sequence`), or the nodes of its trace (`trace`, `graph`). Where that fails, the step runs
as it is, and the layers are the submodules whose calls can be put off (`recording`,
`discovery`, `calls`, `pending`). `ranking` has the order in which they are tried. With either kind, `head`
takes the call of a frozen output layer over.
"""

from torch import nn

from splitrt._errors import InputError
from splitrt._job.code import Code, describe_failure
from splitrt._job.settings import ModelSettings
from splitrt._model.finders.calls import call_layers
from splitrt._model.finders.head import with_sliced_head
from splitrt._model.finders.root import root_layers
from splitrt._model.layer import Layer, Loop, Step
from splitrt._patches.replacing import source_namespaces
from splitrt._patches.wrappers import innermost
from splitrt._types.outline import CallsRoute, Route


def find_layers(
    module: nn.Module, model: ModelSettings, code: Code, loop: Loop, route: Route, *, training: bool
) -> list[Layer]:
    """The layers of a step on `module` in its present mode. The coordinator and every device get the same."""
    layers = _plain_layers(module, model, code, loop, route, loop.step if training else loop.evaluate)
    if not (layers and route.head):
        return layers
    return with_sliced_head(layers, module, route.head, source_namespaces(module.modules(), loop.functions))


def _plain_layers(
    module: nn.Module, model: ModelSettings, code: Code, loop: Loop, route: Route, step: Step
) -> list[Layer]:
    if isinstance(route, CallsRoute):
        return call_layers(module, step, route, source_namespaces(module.modules(), loop.functions))
    if model.blocks is None:
        return root_layers(module, step, route)
    function = code.resolve(model.blocks, "model.blocks")
    try:
        blocks = function(innermost(module))
    except Exception as error:
        raise InputError(f"model.blocks = {model.blocks!r} failed: {describe_failure(error)}") from error
    return root_layers(module, step, route, () if blocks is None else blocks)
