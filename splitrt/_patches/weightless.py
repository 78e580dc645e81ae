"""Building a model without its weights: parameters get a shape but no memory, and nothing is loaded into them.

Buffers and other tensors are built as usual, because a model computes some of them once and never saves them.
"""

import importlib
import mmap
import os
import re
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

from splitrt._patches.quantized import quantize_shells
from splitrt._patches.replacing import replaced
from splitrt._patches.tensors import parameter_like
from splitrt._tree import map_leaves, size_bytes, tensors

#: The model zoos whose pretrained weights a device skips, and where each loads them.
ZOOS = {
    "torchvision": "torchvision.models",
    "timm": "timm.models._builder",
    "transformers": "transformers.modeling_utils",
}

#: Arguments of `from_pretrained` that a config would take for its own attributes.
_NOT_FOR_THE_CONFIG = ("dtype", "torch_dtype", "quantization_config")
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

    def __init__(self) -> None:
        super().__init__()
        self._shells = WeakIdKeyDictionary()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.empty:
            # Most likely a parameter. Even untouched, it might exceed a board's address space or fragment its heap.
            shell = func(*args, **{**kwargs, "device": "meta"})
            return shell if shell.numel() >= _LARGE else func(*args, **kwargs)
        if func is torch.empty_like and args and args[0].is_meta and kwargs.get("device") is not None:
            # So transformers makes room for what a checkpoint lacks, or never has, before it initialises that.
            is_weight = isinstance(args[0], nn.Parameter)
            return torch.zeros_like(*args, **kwargs | ({"device": "meta"} if is_weight else {}))
        operands = list(tensors([args, kwargs]))
        if not any(operand.is_meta for operand in operands):
            result = func(*args, **kwargs)
            if func is Tensor.to and result.is_meta and result.dtype == args[0].dtype and not kwargs.get("copy"):
                # With real weights, a move to their device changes nothing, so a buffer that is shared stays one.
                return self._shells.setdefault(args[0], result)
            return result
        name, subject = getattr(func, "__name__", ""), operands[0]
        if name in _READINGS:
            return _READINGS[name]
        if name == "__setitem__" or (name == "__set__" and len(operands) > 1 and not operands[1].is_meta):
            return None
        if name in ("cpu", "cuda") or (name.endswith("_") and not name.endswith("__") and name != "requires_grad_"):
            return subject
        if name == "to":
            return func(*args, **kwargs) if torch.dtype in map(type, [*args, *kwargs.values()]) else subject
        args, kwargs = map_leaves(lambda operand: operand if operand.is_meta else operand.to("meta"), (args, kwargs))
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


def _without_checkpoint(load: Callable[..., Any]) -> Callable[..., Any]:
    """The real `from_pretrained`, so that every argument means what it does there, for a checkpoint that is empty."""

    def from_pretrained(
        cls: Any, pretrained_model_name_or_path: Any, *args: Any, config: Any = None, **kwargs: Any
    ) -> Any:
        name = pretrained_model_name_or_path
        if config is None or isinstance(config, str | os.PathLike):
            kept = {key: kwargs.pop(key) for key in _NOT_FOR_THE_CONFIG if key in kwargs}
            config, unused = cls.config_class.from_pretrained(config or name, return_unused_kwargs=True, **kwargs)
            kwargs = unused | kept
        # Nothing is to be placed on a GPU, as a quantized model is by default, or on a disk for lack of memory.
        if (
            kwargs.get("device_map") is not None
            or kwargs.get("quantization_config")
            or hasattr(config, "quantization_config")
        ):
            kwargs["device_map"] = "cpu"
        if hasattr(cls, "use_kernels"):  # Those of the hub are code to download, and fit only one kind of processor.
            kwargs["use_kernels"] = False
        # Where the config names no dtype, the checkpoint's is taken.
        kwargs |= {"gguf_file": None, "state_dict": {"absent": torch.zeros(1)}}
        with _quiet_transformers():
            loaded = load(cls, None, *args, config=config, **kwargs)
        model = loaded[0] if kwargs.get("output_loading_info") else loaded
        model.name_or_path = model.config.name_or_path = name
        _keep_in_float32(model)
        if getattr(model, "is_loaded_in_4bit", False):
            quantize_shells(model, model.hf_quantizer.quantization_config)
        return loaded

    return from_pretrained


def _keep_in_float32(model: Any) -> None:
    """Some modules resist a narrower `dtype`. From version 5, transformers sees to that only in what it loads."""
    plan = model._get_dtype_plan(model.config.dtype) if hasattr(model, "_get_dtype_plan") else {}
    for pattern, dtype in plan.items():
        for name, tensor in model.state_dict(keep_vars=True).items():
            if re.search(pattern.replace("*", ".*"), name) and tensor.is_floating_point():
                tensor.data = tensor.data.to(dtype)


@contextmanager
def _quiet_transformers() -> Iterator[None]:
    """It would report every weight as missing."""
    from transformers.utils import logging

    verbosity = logging.get_verbosity()
    logging.set_verbosity_error()
    try:
        with replaced(logging, "_tqdm_active", False):
            yield
    finally:
        logging.set_verbosity(verbosity)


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
        load = vars(zoo.PreTrainedModel)["from_pretrained"].__func__
        yield zoo.PreTrainedModel, "from_pretrained", classmethod(_without_checkpoint(load))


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
