"""`torch.compile` and `DataParallel` change how a model runs but not what it computes, and they hide its layers."""

from collections.abc import Callable
from typing import Any

from torch import nn


class Unwrapped(nn.Module):
    """Only passes calls on. It keeps the wrapper's place, so that saved weights have the names that the user's have."""

    def __init__(self, name: str, inner: nn.Module) -> None:
        super().__init__()
        self.add_module(name, inner)
        self.training = inner.training

    @property
    def inner(self) -> nn.Module:
        return next(self.children())

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        return self.inner(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        try:
            return super().__getattr__(name)
        except AttributeError:
            if name.startswith("__") or not vars(self).get("_modules"):
                raise
            return getattr(self.inner, name)


def unwrap_modules(module: nn.Module) -> nn.Module:
    for name, child in module._modules.items():
        if child is not None:
            module._modules[name] = unwrap_modules(child)
    if vars(module).get("_compiled_call_impl") is not None:  # Left by Module.compile.
        module._compiled_call_impl = None
    if type(module).__name__ == "OptimizedModule" and "_orig_mod" in module._modules:
        return Unwrapped("_orig_mod", module.get_submodule("_orig_mod"))
    return Unwrapped("module", module.module) if type(module) is nn.DataParallel else module


def innermost(module: nn.Module) -> nn.Module:
    return innermost(module.inner) if isinstance(module, Unwrapped) else module


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    return getattr(function, "_torchdynamo_orig_callable", function)
