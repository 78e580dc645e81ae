"""The plain numbers that a step may keep from call to call, where no device shares them and no file saves them."""

import inspect
import itertools
import math
import operator
import re
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from torch import Tensor, nn

from splitrt._patches.replacing import source_namespaces

#: A longer list or dict is data, and no place for a counter.
_LONGEST = 1000


class Variable(NamedTuple):
    """A number as it is now, and how to give it another value."""

    value: float
    assign: Callable[[float], Any]


def attributes_of(model: nn.Module) -> dict[str, float]:
    return {
        f"{path}.{key}".lstrip("."): value
        for path, inner in model.named_modules()
        if not _is_metric(inner)
        for key, value in vars(inner).items()
        if _is_number(value)
    }


def globals_of(model: nn.Module, functions: list[Callable[..., Any]]) -> dict[str, Variable]:
    """The numbers in the step's files, closures and classes, also within a list, dict or object there."""
    found: dict[str, Variable] = {}
    for holder in source_namespaces(model.modules(), functions):
        found.update(_numbers("", holder, depth=1))
    for path, inner in model.named_modules():
        own = {key: value for key, value in vars(inner).items() if isinstance(value, dict | list) and key[0] != "_"}
        found.update(() if _is_metric(inner) else _numbers(f"{path}." if path else "", own, depth=1))
    for kind in {type(each) for each in (*model.modules(), *functions)}:
        for name, value in vars(kind).items():
            if _is_number(value):
                found[f"{kind.__name__}.{name}"] = Variable(value, partial(setattr, kind, name))
    for function in functions:
        found.update(_numbers("", getattr(function, "__dict__", {}), depth=1))
        if inspect.isfunction(function):
            for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
                if _is_number(cell.cell_contents):
                    found[name] = Variable(cell.cell_contents, partial(setattr, cell, "cell_contents"))
    return found


def _numbers(prefix: str, holder: Any, depth: int) -> Iterator[tuple[str, Variable]]:
    for key, value in list(holder.items() if isinstance(holder, dict) else enumerate(holder)):
        name, assign = f"{prefix}{key}", partial(operator.setitem, holder, key)
        if _is_number(value):
            yield name, Variable(value, assign)
        elif isinstance(value, itertools.count):
            yield name, Variable(float(re.findall(r"[-\d.]+", repr(value))[0]), partial(_count_from, assign))
        elif type(value) is Tensor and value.numel() == 1 and not (value.requires_grad or value.is_meta):
            yield name, Variable(value.item(), value.fill_)
        elif depth and not inspect.ismodule(value) and not isinstance(value, nn.Module):
            if isinstance(value, list):
                yield f"the length of {name}", Variable(len(value), partial(_resize, value, value[-1:]))
            inner = value if isinstance(value, dict | list) else getattr(value, "__dict__", None)
            if isinstance(inner, dict | list) and len(inner) <= _LONGEST:
                yield from _numbers(f"{name}.", inner, depth - 1)


def _count_from(assign: Callable[[Any], None], start: float) -> None:
    assign(itertools.count(int(start)))


def _resize(items: list[Any], filler: list[Any], length: float) -> None:
    items[:] = (items + filler * int(length))[: max(0, int(length))]


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not math.isnan(value)


def _is_metric(module: nn.Module) -> bool:
    """A step may feed torchmetrics for its log, which counts its updates but has no part in training."""
    return any(kind.__module__.startswith("torchmetrics.") for kind in type(module).__mro__)
