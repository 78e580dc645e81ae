"""A model as a row of steps, one per layer, and the two kinds of model that are such a row already."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from torch import nn

from splitrt._errors import InputError
from splitrt._tree import call


@dataclass(frozen=True)
class Step:
    name: str
    #: From the values that cross the cut before it and the batch's inputs, to those that cross the cut after it.
    #: The first step gets no values, and the last one yields the model's output alone.
    run: Callable[[list[Any], Any], list[Any]]
    modules: Sequence[nn.Module] = ()
    #: It reads the batch's inputs, which only the client has.
    reads_inputs: bool = False


def is_built_in(module: nn.Module) -> bool:
    return type(module).__module__.startswith("torch.nn.")


def is_plain_sequence(module: nn.Module) -> bool:
    return isinstance(module, nn.Sequential) and type(module).forward is nn.Sequential.forward


def child_steps(model: nn.Module) -> list[Step]:
    """The children of an nn.Sequential, a repeated one as often as it occurs."""
    children = [(name, child) for name, child in model._modules.items() if child is not None]
    return [
        _step(f"{name} {type(child).__name__}" if name.isdigit() else name, child, index == 0, spread=False)
        for index, (name, child) in enumerate(children)
    ]


def block_steps(model: nn.Module, blocks: Any) -> list[Step]:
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
    return [_step(names[index], block, index == 0, spread=True) for index, (_, block) in enumerate(named)]


def _step(name: str, target: Callable[..., Any], first: bool, *, spread: bool) -> Step:
    def run(values: list[Any], inputs: Any) -> list[Any]:
        value = inputs if first else values[0]
        return [call(target, value) if spread else target(value)]

    return Step(name, run, [target] if isinstance(target, nn.Module) else [], reads_inputs=first)


def distinct(names: Sequence[str]) -> list[str]:
    """relu, relu, relu become relu, relu#2, relu#3."""
    counts: dict[str, int] = {}
    result = []
    for name in names:
        counts[name] = counts.get(name, 0) + 1
        result.append(name if counts[name] == 1 else f"{name}#{counts[name]}")
    return result
