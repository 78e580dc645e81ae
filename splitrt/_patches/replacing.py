"""Putting one thing in the place of another for a while."""

import inspect
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from torch import nn

Namespace = dict[str, Any]
_UNSET = object()


@contextmanager
def replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    """Replace an attribute of a class or a Python module. It must exist, so that a renamed one is noticed."""
    original = vars(owner)[name]
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, original)


@contextmanager
def rebound(bindings: Iterable[tuple[Namespace, str, Any]]) -> Iterator[None]:
    """Bind names in the globals of a file or the attributes of an object, whether they were bound before or not."""
    originals = []
    try:
        for namespace, name, value in bindings:
            originals.append((namespace, name, namespace.get(name, _UNSET)))
            namespace[name] = value
        yield
    finally:
        for namespace, name, original in reversed(originals):
            if original is _UNSET:
                namespace.pop(name, None)
            else:
                namespace[name] = original


def source_namespaces(modules: Iterable[nn.Module], functions: Iterable[Callable[..., Any]] = ()) -> list[Namespace]:
    """The globals of the files outside torch that define these, where a name from torch may have been imported."""
    functions = list(functions)
    kinds = {kind for module in modules for kind in type(module).__mro__}
    sources = {sys.modules.get(kind.__module__) for kind in kinds if issubclass(kind, nn.Module)}
    sources |= {inspect.getmodule(function) for function in functions}
    namespaces = [vars(source) for source in sources if source is not None and not source.__name__.startswith("torch.")]
    # What was copied from a notebook has globals of its own, which are those of no imported file.
    methods = [method for kind in kinds for method in vars(kind).values()]
    for function in (*methods, *functions):
        if inspect.isfunction(function) and "__spec__" not in (
            own := getattr(inspect.unwrap(function), "__globals__", function.__globals__)
        ):
            namespaces.append(own)
    return list({id(namespace): namespace for namespace in namespaces}.values())
