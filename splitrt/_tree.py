"""Tensors nested in tuples, lists and dicts, and how such a value is handed to a model."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from torch import Tensor, nn


def tensors(tree: Any) -> Iterator[Tensor]:
    """Every tensor in `tree`, depth first."""
    if isinstance(tree, Tensor):
        yield tree
    elif isinstance(tree, Mapping):
        yield from tensors(list(tree.values()))
    elif isinstance(tree, (tuple, list)):
        for item in tree:
            yield from tensors(item)
    elif dataclasses.is_dataclass(tree):
        yield from tensors([getattr(tree, field.name) for field in dataclasses.fields(tree)])


def map_leaves(function: Callable[[Any], Any], tree: Any, kind: type = Tensor) -> Any:
    """`tree` with `function` applied to every leaf of type `kind`."""
    if isinstance(tree, kind):
        return function(tree)
    if isinstance(tree, Mapping):
        return {key: map_leaves(function, item, kind) for key, item in tree.items()}
    if isinstance(tree, list):
        return [map_leaves(function, item, kind) for item in tree]
    if type(tree) is tuple:
        return tuple(map_leaves(function, item, kind) for item in tree)
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return type(tree)(*(map_leaves(function, item, kind) for item in tree))
    if isinstance(tree, slice):
        return slice(*map_leaves(function, (tree.start, tree.stop, tree.step), kind))
    return tree


def size_bytes(tensor: Tensor) -> int:
    return tensor.numel() * tensor.element_size()


def call(target: Callable[..., Any], value: Any) -> Any:
    """Call a model or block. A tuple or dict is spread over its arguments if they fit, and else passed whole."""
    if isinstance(value, Mapping) and _fits(_function(target), 0, tuple(value)):
        return target(**value)
    if isinstance(value, (tuple, list)) and _fits(_function(target), len(value), ()):
        return target(*value)
    return target(value)


def _function(target: Callable[..., Any]) -> Callable[..., Any]:
    return target.forward if isinstance(target, nn.Module) else target


@functools.lru_cache(maxsize=256)
def _fits(function: Callable[..., Any], count: int, keys: tuple[str, ...]) -> bool:
    try:
        inspect.signature(function).bind(*range(count), **dict.fromkeys(keys))
    except (TypeError, ValueError):
        return False
    return True
