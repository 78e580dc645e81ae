"""Which modules are opened up into layers, and which stay whole.

The aim is the layers that a person would list: the children of a ResNet's stages, not the insides of its blocks.
"""

from collections import Counter

from torch import nn

from splitrt._model.finders.sequence import is_plain_sequence
from splitrt._model.layer import is_built_in

_LISTS = (nn.ModuleList, nn.ModuleDict)
_CONTAINERS = (nn.Sequential, *_LISTS)


def modules_to_open(model: nn.Module, *, finest: bool = False) -> list[str]:
    """Their paths, parents first. `finest` opens all that can be, for models with too few layers otherwise."""
    total = _count(model)
    opened = []

    def visit(path: str, module: nn.Module) -> None:
        opened.append(path)
        for name, child in module.named_children():
            if not _is_atom(child) and (finest or _is_group(child, module, total)):
                visit(f"{path}.{name}" if path else name, child)

    visit("", model)
    return opened


def _is_atom(module: nn.Module) -> bool:
    if isinstance(module, (*_CONTAINERS, nn.TransformerEncoder, nn.TransformerDecoder, nn.Transformer)):
        return False
    return _count(module) == 1 or is_built_in(module)


def _is_group(module: nn.Module, parent: nn.Module, total: int) -> bool:
    if type(module) in _LISTS or 2 * _count(module) > total:
        return True
    if is_plain_sequence(module):
        # In a row of others, a row of atoms such as convolution, norm and activation is one block.
        return not isinstance(parent, _CONTAINERS) or not all(_is_atom(child) for child in module.children())
    return any(_is_stack(inner) for inner in module.modules())


def _is_stack(module: nn.Module) -> bool:
    """A container that repeats one kind of block."""
    if not isinstance(module, _CONTAINERS):
        return False
    kinds = Counter(type(child) for child in module.children() if _count(child) > 3 and not is_plain_sequence(child))
    return any(count > 1 for count in kinds.values())


def _count(module: nn.Module) -> int:
    return sum(1 for _ in module.modules())
