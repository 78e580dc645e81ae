"""Values nested in tuples, lists, dicts and the user's own classes, and how such a value is handed to a model.

`flatten` says what counts as a container, and `unflatten` makes another like it. Each handles one level, and every
walk over a sample, a batch or an output is built on the two.
"""

import copy
import dataclasses
import functools
import inspect
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping, MutableMapping
from contextlib import suppress
from typing import Any

from torch import Tensor, nn

#: Objects can refer to each other, so a walk that opens all of them stops at this depth.
MOST_DEPTH = 8
_PLAIN = {type(None), bool, int, float, str, Tensor, nn.Parameter}


def flatten(value: Any, holding: type | None = None) -> dict[Any, Any] | None:
    """A container's items by index, key or attribute name. None for anything else.

    With `holding`, an object counts only if it declares its fields or directly holds a value of that type. That keeps
    a walk out of tokenizers, configurations and the like.
    """
    if type(value) in _PLAIN:
        return None
    if isinstance(value, (tuple, list)):
        return dict(enumerate(value))
    if isinstance(value, (dict, Mapping)):
        return value if type(value) is dict else dict(value.items())
    if isinstance(value, slice):
        return dict(enumerate((value.start, value.stop, value.step)))
    if holding and not isinstance(value, (type, nn.Module)):
        if dataclasses.is_dataclass(value):
            return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)} or None
        if hasattr(type(value), "to_dict") and hasattr(type(value), "to"):  # As a batch of graphs has.
            return dict(value.to_dict()) or None
    if callable(value) or not (attributes := _attributes(value)):
        return None
    rows = (item if isinstance(item, (tuple, list)) else [item] for item in attributes.values())
    return attributes if holding is None or any(isinstance(item, holding) for row in rows for item in row) else None


def unflatten(like: Any, changes: Mapping[Any, Any]) -> Any:
    """A copy of the container `like`, in its class if possible, with other items at some of `flatten`'s keys."""
    if isinstance(like, (tuple, list)):
        items = [changes.get(index, item) for index, item in enumerate(like)]
        return items if isinstance(like, list) else _tuple_like(like, items)
    if isinstance(like, (dict, Mapping)):
        return _mapping_like(like, {**like, **changes})
    if isinstance(like, slice):
        return slice(*unflatten([like.start, like.stop, like.step], changes))
    twin, attributes = copy.copy(like), _attributes(like)
    if twin is not like:  # An enum's member is its own copy.
        for name, item in changes.items():
            # A class may be frozen, or keep its fields elsewhere than in attributes.
            assign = object.__setattr__ if name in attributes or dataclasses.is_dataclass(like) else setattr
            assign(twin, name, item)
    return twin


def leaves(tree: Any, kind: type) -> Iterator[Any]:
    """Every value of type `kind` in `tree`, depth first."""
    if isinstance(tree, kind):
        yield tree
    elif items := flatten(tree, kind):
        for item in items.values():
            yield from leaves(item, kind)


def tensors(tree: Any) -> Iterator[Tensor]:
    return leaves(tree, Tensor)


def map_leaves(function: Callable[[Any], Any], tree: Any, kind: type = Tensor) -> Any:
    """A copy of `tree`, in the same classes, with `function` applied to every leaf of type `kind`."""
    if isinstance(tree, kind):
        return function(tree)
    if (items := flatten(tree, kind)) is None:
        return tree
    return unflatten(tree, {key: map_leaves(function, item, kind) for key, item in items.items()})


def _attributes(value: Any) -> dict[str, Any]:
    """Without the slots of Python's own base classes, in which a path, for one, caches its text."""
    own, *bases = type(value).__mro__
    kinds = [own, *(base for base in bases if base.__module__.partition(".")[0] not in sys.stdlib_module_names)]
    members = (member for kind in kinds if "__slots__" in vars(kind) for member in vars(kind).items())
    slots = [name for name, held in members if inspect.ismemberdescriptor(held) and hasattr(value, name)]
    return {**getattr(value, "__dict__", {}), **{name: getattr(value, name) for name in slots}}


def _tuple_like(like: Any, items: list[Any]) -> tuple[Any, ...]:
    if hasattr(like, "_fields"):
        return type(like)(*items)
    if hasattr(like, "__dict__"):  # The user's own subclass, whose constructor may take anything.
        twin = tuple.__new__(type(like), items)
        vars(twin).update(vars(like))
        return twin
    try:
        return type(like)(items)
    except TypeError:  # A torch.Size takes only numbers.
        return tuple(items)


def _mapping_like(like: Any, items: dict[Any, Any]) -> Mapping[Any, Any]:
    if type(like) is dict:
        return items
    with suppress(Exception):  # It cannot be copied, changed or made from a dict.
        if not isinstance(like, MutableMapping):
            return made if (made := type(like)(items)).keys() == items.keys() else items
        twin = copy.copy(like)
        if getattr(like, "__dict__", None) is like:  # Its attributes are its items.
            twin.__dict__ = twin  # type: ignore[assignment]
        elif not isinstance(like, dict):  # Its items are in some attribute, which the copy must not share.
            for name, held in _attributes(twin).items():
                object.__setattr__(twin, name, copy.copy(held) if isinstance(held, MutableMapping | list) else held)
        for key, item in items.items():
            twin[key] = item
        return twin
    return made_as(type(like), items) or items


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
