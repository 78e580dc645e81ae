"""Tensors nested in tuples, lists, dicts and the user's own classes, and how such a value is handed to a model."""

import copy
import dataclasses
import functools
import inspect
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from typing import Any

from torch import Tensor, nn


def fields_of(value: Any, kind: type = Tensor) -> dict[str, Any] | None:
    """The attributes of an object that only holds values, such as a class of outputs or a batch of graphs."""
    if isinstance(value, type | nn.Module) or not (hasattr(value, "__dict__") or dataclasses.is_dataclass(value)):
        return None
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if hasattr(type(value), "to_dict") and hasattr(type(value), "to"):
        return dict(value.to_dict())
    if callable(value):
        return None
    rows = (item if isinstance(item, tuple | list) else [item] for item in vars(value).values())
    return vars(value) if any(isinstance(item, kind) for row in rows for item in row) else None


def leaves(tree: Any, kind: type) -> Iterator[Any]:
    """Every value of type `kind` in `tree`, depth first."""
    if isinstance(tree, kind):
        yield tree
    elif isinstance(tree, tuple | list):
        for item in tree:
            yield from leaves(item, kind)
    elif isinstance(tree, Mapping):
        yield from leaves(list(tree.values()), kind)
    elif isinstance(tree, slice):
        yield from leaves([tree.start, tree.stop, tree.step], kind)
    elif fields := fields_of(tree, kind):
        yield from leaves(fields, kind)


def tensors(tree: Any) -> Iterator[Tensor]:
    return leaves(tree, Tensor)


def map_leaves(function: Callable[[Any], Any], tree: Any, kind: type = Tensor) -> Any:
    """A copy of `tree`, in the same classes, with `function` applied to every leaf of type `kind`."""
    if isinstance(tree, kind):
        return function(tree)
    if isinstance(tree, list):
        return [map_leaves(function, item, kind) for item in tree]
    if type(tree) is tuple:
        return tuple(map_leaves(function, item, kind) for item in tree)
    if isinstance(tree, tuple) and hasattr(tree, "_fields"):
        return type(tree)(*(map_leaves(function, item, kind) for item in tree))
    if isinstance(tree, slice):
        return slice(*map_leaves(function, (tree.start, tree.stop, tree.step), kind))
    if isinstance(tree, Mapping):
        return _like(tree, {key: map_leaves(function, item, kind) for key, item in tree.items()})
    if fields := fields_of(tree, kind):
        twin = copy.copy(tree)
        assign = object.__setattr__ if dataclasses.is_dataclass(tree) else setattr  # A dataclass may be frozen.
        for name, item in fields.items():
            assign(twin, name, map_leaves(function, item, kind))
        return twin
    return tree


def _like(original: Mapping[Any, Any], items: dict[Any, Any]) -> Mapping[Any, Any]:
    if type(original) is dict or not isinstance(original, MutableMapping):
        return items
    try:
        twin = copy.copy(original)
        if getattr(original, "__dict__", None) is original:  # Its attributes are its items.
            twin.__dict__ = twin  # type: ignore[assignment]
        for key, item in items.items():
            twin[key] = item
    except (KeyError, TypeError, NotImplementedError):  # It cannot be copied or changed.
        return made_as(type(original), items) or items
    return twin


def made_as(kind: Any, items: dict[Any, Any]) -> Any:
    """A dict of that class, filled without its constructor, which may take anything. None for another kind."""
    base: Any = next((each for each in (OrderedDict, dict) if issubclass(kind, each)), None)
    if base is None:
        return None
    made = base.__new__(kind)
    base.__init__(made, items)
    return made


def size_bytes(tensor: Tensor) -> int:
    return tensor.numel() * tensor.element_size()


def call(target: Callable[..., Any], value: Any) -> Any:
    """Call a model or block. A tuple or dict is spread over its arguments if they fit, and else passed whole."""
    if not spreads(target, value):
        return target(value)
    return target(**value) if isinstance(value, Mapping) else target(*value)


def spreads(target: Callable[..., Any], value: Any) -> bool:
    if isinstance(value, Mapping):
        return takes(target, 0, tuple(value))
    return isinstance(value, tuple | list) and takes(target, len(value))


def takes(target: Callable[..., Any], count: int, keys: tuple[str, ...] = ()) -> bool:
    """Whether a module or function can be called with so many positional arguments and these keywords."""
    function = target.forward if isinstance(target, nn.Module) else target
    if inspect.ismethod(function):  # Cached by its function, so that the cache keeps no model alive.
        return _binds(function.__func__, count + 1, keys)
    return _binds.__wrapped__(function, count, keys)


@functools.lru_cache(maxsize=256)
def _binds(function: Callable[..., Any], count: int, keys: tuple[str, ...]) -> bool:
    try:
        inspect.signature(function).bind(*range(count), **dict.fromkeys(keys))
    except (TypeError, ValueError):
        return False
    return True
