"""Building a model without its weights: parameters get a shape but no memory, and nothing is loaded into them.

Buffers and other tensors are built as usual, because a model computes some of them once and never saves them.
"""

import importlib
import mmap
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.modules.module import _IncompatibleKeys, register_module_parameter_registration_hook
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from splitrt._patches.replacing import replaced
from splitrt._patches.tensors import parameter_like
from splitrt._tree import map_leaves, size_bytes, tensors

#: The model zoos whose pretrained weights a device skips, and where each loads them.
ZOOS = {
    "torchvision": "torchvision.models",
    "timm": "timm.models._builder",
    "transformers": "transformers.modeling_utils",
}

_LARGE = 2**14
_READINGS = {"item": 0.0, "__float__": 0.0, "__int__": 0, "__bool__": False}


def hollow(parameter: Tensor) -> nn.Parameter:
    shell = torch.empty(parameter.shape, dtype=parameter.dtype, device="meta")
    return parameter_like(parameter, shell, requires_grad=parameter.requires_grad)


def blank(shell: Tensor) -> Tensor:
    """Zeros in pages that are only ever read, all of which the kernel backs with one."""
    pages = mmap.mmap(-1, size_bytes(shell) + shell.element_size(), flags=mmap.MAP_PRIVATE)
    zeros = torch.frombuffer(pages, dtype=shell.dtype)[:-1].view(shell.shape)  # No mapping can be empty.
    return parameter_like(shell, zeros, requires_grad=shell.requires_grad) if isinstance(shell, nn.Parameter) else zeros


class _Hollow(TorchFunctionMode):
    """Lets a constructor initialise, move, read and even run parameters that have no values."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.empty:
            # Most likely a parameter. Even untouched, it might exceed a board's address space or fragment its heap.
            shell = func(*args, **{**kwargs, "device": "meta"})
            return shell if shell.numel() >= _LARGE else func(*args, **kwargs)
        operands = list(tensors([args, kwargs]))
        if not any(operand.is_meta for operand in operands):
            return func(*args, **kwargs)
        name, subject = getattr(func, "__name__", ""), operands[0]
        if name in _READINGS:
            return _READINGS[name]
        if name == "__setitem__" or (name == "__set__" and len(operands) > 1 and not operands[1].is_meta):
            return None
        if name in ("cpu", "cuda") or (name.endswith("_") and not name.endswith("__") and name != "requires_grad_"):
            return subject
        if name == "to":
            return func(*args, **kwargs) if torch.dtype in map(type, [*args, *kwargs.values()]) else subject
        args, kwargs = map_leaves(lambda operand: operand.to("meta"), (args, kwargs))
        return func(*args, **kwargs)


class _AbsentCheckpoint(dict[str, Any]):
    """A checkpoint that only the coordinator has."""

    def __getitem__(self, key: Any) -> "_AbsentCheckpoint":
        return self

    def __delitem__(self, key: Any) -> None:
        pass

    def pop(self, key: Any, default: Any = None) -> "_AbsentCheckpoint":
        return self


def _lazy_load(load: Callable[..., Any]) -> Callable[..., Any]:
    def lazily(file: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            return load(file, *args, **{**kwargs, "mmap": True})
        except FileNotFoundError:
            return _AbsentCheckpoint()
        except (RuntimeError, ValueError):  # An open file or the old format, neither of which can be mapped.
            return load(file, *args, **kwargs)

    return lazily


def _from_config(cls: Any, name: Any, *args: Any, config: Any = None, **kwargs: Any) -> nn.Module:
    if config is None or isinstance(config, str):
        config = cls.config_class.from_pretrained(config or name, **kwargs)
    options = {key: kwargs[key] for key in ("attn_implementation", "dtype", "torch_dtype") if key in kwargs}
    return cls._from_config(config, **{key: value for key, value in options.items() if value != "auto"})


def _loaders() -> Iterator[tuple[Any, str, Any]]:
    """Each way of loading weights, and what takes its place."""
    yield nn.Module, "load_state_dict", lambda *args, **kwargs: _IncompatibleKeys([], [])
    yield torch, "load", _lazy_load(torch.load)
    yield torch.hub, "load_state_dict_from_url", lambda *args, **kwargs: _AbsentCheckpoint()
    if zoo := sys.modules.get(ZOOS["torchvision"]):
        yield zoo.WeightsEnum, "get_state_dict", lambda *args, **kwargs: _AbsentCheckpoint()
    if zoo := sys.modules.get(ZOOS["timm"]):
        yield zoo, "load_pretrained", lambda *args, **kwargs: None
        yield sys.modules["timm.models._factory"], "load_checkpoint", lambda *args, **kwargs: None
    if zoo := sys.modules.get(ZOOS["transformers"]):
        yield zoo.PreTrainedModel, "from_pretrained", classmethod(_from_config)


@contextmanager
def without_weights(libraries: Collection[str]) -> Iterator[None]:
    """Modules built inside have their parameters on the meta device. `libraries` are the zoos that they come from."""
    for library in ZOOS.keys() & libraries:
        with suppress(ImportError):  # The build itself reports it.
            importlib.import_module(ZOOS[library])
    shells = WeakIdKeyDictionary()

    def on_register(module: nn.Module, name: str, parameter: nn.Parameter) -> Any:
        if nn.parameter.is_lazy(parameter) or parameter.is_meta:
            return None
        if parameter not in shells:
            shells[parameter] = hollow(parameter)
        return shells[parameter]

    with ExitStack() as stack:
        stack.callback(register_module_parameter_registration_hook(on_register).remove)
        for owner, name, stand_in in _loaders():
            stack.enter_context(replaced(owner, name, stand_in))
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore")  # The coordinator's build has shown those that matter.
        stack.enter_context(_Hollow())
        yield
