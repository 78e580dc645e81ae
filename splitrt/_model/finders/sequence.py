"""The two kinds of model that are a row of layers already: an nn.Sequential, and the user's own list of blocks."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import nn

from splitrt._errors import InputError
from splitrt._model.layer import BatchInFlight, Layer, distinct
from splitrt._tree import call


def is_plain_sequence(module: nn.Module) -> bool:
    return isinstance(module, nn.Sequential) and type(module).forward is nn.Sequential.forward


def child_layers(model: nn.Module) -> list[Layer]:
    """The children of an nn.Sequential, a repeated one as often as it occurs."""
    children = [(name, child) for name, child in model._modules.items() if child is not None]
    return [
        _layer(f"{name} {type(child).__name__}" if name.isdigit() else name, child, index == 0, spread=False)
        for index, (name, child) in enumerate(children)
    ]


def block_layers(model: nn.Module, blocks: Any) -> list[Layer]:
    """What the function named by `model.blocks` returned: modules or functions, in a list or by name."""
    if isinstance(blocks, (Mapping, nn.ModuleDict)):
        named = [(str(name), block) for name, block in blocks.items()]
    elif isinstance(blocks, (list, tuple, nn.Sequential, nn.ModuleList)):
        paths = {id(module): path for path, module in model.named_modules()}
        named = [(paths.get(id(block)) or getattr(block, "__name__", type(block).__name__), block) for block in blocks]
    else:
        raise InputError(f"model.blocks returned a {type(blocks).__name__}. Return a list or dict of blocks.")
    own = {id(parameter) for parameter in model.parameters()}
    for name, block in named:
        if not callable(block):
            raise InputError(f"model.blocks: {name} cannot be called. Each block is a module or a function.")
        if isinstance(block, nn.Module) and any(id(parameter) not in own for parameter in block.parameters()):
            raise InputError(
                f"model.blocks: {name} has parameters that the model lacks, so they would not be trained or saved. "
                "Make blocks from the model's own modules."
            )
    names = distinct([name.strip("<>") for name, _ in named])
    return [_layer(names[index], block, index == 0, spread=True) for index, (_, block) in enumerate(named)]


def block_that_mentions(name: str, layers: Sequence[Layer]) -> int | None:
    """The one function block whose code has the most of the path to this tensor, if there is such a one."""
    path = set(name.rsplit(".", 1)[0].split("."))
    counts = [len(path & layer.mentions) for layer in layers]
    return counts.index(most) if (most := max(counts)) and counts.count(most) == 1 else None


def _layer(name: str, target: Callable[..., Any], first: bool, *, spread: bool) -> Layer:
    def run(values: list[Any], flight: BatchInFlight) -> list[Any]:
        value = _as_one_value(*flight.handed) if first else values[0]
        return [call(target, value) if spread else target(value)]

    if isinstance(target, nn.Module):
        return Layer(name, run, [target], reads_batch=first)
    mentions = target.__code__.co_names if hasattr(target, "__code__") else ()
    return Layer(name, run, reads_batch=first, mentions=frozenset(mentions))


def _as_one_value(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """The model's arguments, as the first block gets them."""
    if args and kwargs:
        raise InputError(
            "With model.blocks, the step must call the model with positional arguments or with keywords, not both."
        )
    return args[0] if len(args) == 1 else kwargs or list(args)
