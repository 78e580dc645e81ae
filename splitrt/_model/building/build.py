"""From `model.build` to a module: whole on the coordinator, without weights on a device."""

import functools
import hashlib
import importlib
import re
import sys
from collections.abc import Callable, Collection
from fnmatch import fnmatchcase
from typing import Any

import torch
from torch import nn

from splitrt._errors import InputError, SplitrtError
from splitrt._job.code import Code, describe_failure
from splitrt._job.settings import ModelSettings
from splitrt._model.building.tensor_slots import Slots
from splitrt._model.layer import Layer, is_built_in
from splitrt._patches.casting import reading_what_is_cast
from splitrt._patches.placement import OnDevice
from splitrt._patches.quantized import has_eight_bit_weights, quantization_format, settle_quantized
from splitrt._patches.weightless import ZOOS, blank, hollow, without_weights
from splitrt._patches.wrappers import unwrap_modules
from splitrt._schema import call_with_args, float_hint
from splitrt._words import did_you_mean

#: Arguments with which timm reads a file or a hub. A device needs none of them, as they only say where weights are.
_TIMM_SOURCES = ("pretrained", "checkpoint_path", "pretrained_cfg", "pretrained_cfg_overlay", "cache_dir")


def build_whole(model: ModelSettings, code: Code, seed: int) -> nn.Module:
    builder = _builder(model, code, on_device=False)
    with reading_what_is_cast():
        torch.manual_seed(seed)  # After the imports, which may draw numbers of their own.
        module = _run(model, builder).cpu()
    if has_eight_bit_weights(module):
        raise InputError(
            "model.build: the model has 8-bit layers of bitsandbytes, which keep their weights where devices cannot be "
            "given them. Load it with load_in_4bit=True, or in bfloat16."
        )
    settle_quantized(module)
    lazy = [name for name, parameter in module.named_parameters() if nn.parameter.is_lazy(parameter)]
    if lazy:
        raise InputError(
            f"model.build: {lazy[0]} has no shape yet, as it belongs to a lazy module. "
            "Call the model once on a dummy batch before you return it."
        )
    return module


def build_hollow(model: ModelSettings, code: Code, libraries: Collection[str]) -> nn.Module:
    """The model with its parameters on the meta device."""
    builder = _builder(model, code, on_device=True)
    with torch.random.fork_rng(devices=[]), without_weights(libraries):
        torch.default_generator.manual_seed(0)  # So that every device builds what the coordinator checked.
        module = _run(model, builder, " without its weights, as devices build it (load them with model.weights)")
    settle_quantized(module)
    slots = Slots(module)
    for name in slots.parameters:
        if not slots[name].is_meta:  # It was lazy, or made when its file was imported.
            slots[name] = hollow(slots[name])
    return module


def build_blank(model: ModelSettings, code: Code) -> nn.Module:
    """The model with parameters of zeros that take no memory. It can run forward, to show its shapes."""
    _builder(model, code, on_device=True)  # Imports the zoos that it uses.
    module = build_hollow(model, code, ZOOS.keys() & sys.modules.keys())
    slots = Slots(module)
    for name in slots.parameters + slots.buffers + slots.constants:
        if slots[name].is_meta:
            slots[name] = blank(slots[name])
    return module


def _run(model: ModelSettings, builder: Callable[[], Any], how: str = "") -> nn.Module:
    try:
        with OnDevice("cpu"):
            module = builder()
    except SplitrtError:
        raise
    except Exception as error:
        raise InputError(
            f"model.build = {model.build!r} failed{how}: {describe_failure(error)}. Check it and model.args."
            + float_hint(model.args, "model.args")
        ) from error
    if not isinstance(module, nn.Module):
        raise InputError(f"model.build = {model.build!r} returned a {type(module).__name__}. Return a torch.nn.Module.")
    return unwrap_modules(module)


def set_training_mode(module: nn.Module, model: ModelSettings) -> None:
    """As `module.train()`, but for the modules of `model.keep_eval`."""
    module.train()
    modules = dict(module.named_modules(remove_duplicate=False))
    for pattern in model.keep_eval:
        matches = [path for path in modules if fnmatchcase(path, pattern)]
        # "backbone.*" also names a backbone that has no modules inside.
        matches = matches or [path for path in modules if f"{path}.*" == pattern]
        if not matches:
            raise InputError(f"model.keep_eval: {pattern!r} matches no module.{did_you_mean(pattern, list(modules))}")
        for path in matches:
            modules[path].eval()


def _builder(model: ModelSettings, code: Code, *, on_device: bool) -> Callable[[], Any]:
    library, _, name = model.build.partition(":")
    if library not in ("torchvision", "timm"):
        return functools.partial(call_with_args, code.resolve(model.build, "model.build"), model.args)
    try:
        zoo = importlib.import_module(library)
    except ImportError as error:
        raise InputError(f"model.build = {model.build!r} needs {library}. Run: pip install {library}") from error
    if library == "torchvision":
        _require_known(model, name, zoo.models.list_models())
        # The weights argument stays on a device, where loading is skipped, as it also sets options of the model.
        return functools.partial(call_with_args, functools.partial(zoo.models.get_model, name), model.args)
    if not re.fullmatch(r"\w[\w.-]*", name):
        raise InputError(
            f"model.build = {model.build!r}: give timm's own name for the model, such as timm:resnet18.a1_in1k. "
            "For a hub or a folder, call timm.create_model in a build function of your own."
        )
    _require_known(model, name.partition(".")[0], zoo.list_models())
    args = {key: value for key, value in model.args.items() if not (on_device and key in _TIMM_SOURCES)}
    return functools.partial(call_with_args, functools.partial(zoo.create_model, name), args)


def _require_known(model: ModelSettings, name: str, known: list[str]) -> None:
    if name not in known:
        raise InputError(f"model.build = {model.build!r}: there is no such model.{did_you_mean(name, known)}")


def fingerprint(module: nn.Module, slots: Slots, layers: list[Layer]) -> str:
    """Equal for two builds with the same modules, settings, state and layers, whatever their weights."""
    facts = (
        [(path, type(inner).__name__, _settings(inner)) for path, inner in module.named_modules()],
        [(name, tuple(slots[name].shape), str(slots[name].dtype)) for name in slots.parameters + slots.buffers],
        [layer.name for layer in layers],
    )
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:32]


def _settings(module: nn.Module) -> list[Any]:
    """Those that change what a built-in module computes, and that every version of torch keeps alike."""
    if not is_built_in(module):
        return quantization_format(module)
    names = ("p", "stride", "padding", "dilation", "kernel_size", "eps", "momentum", "negative_slope", "dim", "dropout")
    return [value for name in names if isinstance(value := vars(module).get(name), (int, float, str, tuple))]
