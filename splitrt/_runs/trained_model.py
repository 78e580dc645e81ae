"""A run's best model as a module."""

import copy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec
import safetensors.torch
from torch import Tensor, nn

from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.objects import Ready, is_object
from splitrt._job.settings import ModelSettings
from splitrt._partition.build import build_whole
from splitrt._runs.caller_state import caller_undisturbed
from splitrt._runs.folder import RunFolder


def best_model(folder: RunFolder, like: nn.Module | None, build: Callable[..., Any] | None) -> nn.Module:
    """A copy of `like`; else what `build` gives, which `splitrt.run` was given; else what the job's own code does."""
    if not folder.best_file.exists():
        raise InputError(f"{folder.path} has no best model. A run saves one with its first round.")
    info = folder.info()
    settings, job_folder = msgspec.convert(info.job["model"], ModelSettings), Path(info.job_file).parent
    if like is None and isinstance(build, Ready):
        like = build.value
    if like is not None:
        module = _copy(like)
    elif build is not None:
        with caller_undisturbed(None):
            module = build(**settings.args)
    elif is_object(settings.build):
        raise InputError(f"The model of {folder.path} came from Python. Give a module like it: best_model(Net()).")
    else:
        with caller_undisturbed(job_folder):
            module = build_whole(settings, Code(job_folder, trusted=True), info.job["train"]["seed"])
    try:
        module.load_state_dict(safetensors.torch.load_file(folder.best_file))
    except RuntimeError as error:
        raise InputError(
            f"{folder.best_file} does not fit the module. Give the one that was trained. {error}"
        ) from None
    return module.eval()


def _copy(module: nn.Module) -> nn.Module:
    """`deepcopy` refuses a tensor that was computed from parameters, such as an output that the module has kept."""
    attributes = (value for inner in module.modules() for value in vars(inner).values())
    computed = {id(each): each.detach().clone() for each in attributes if isinstance(each, Tensor) and not each.is_leaf}
    return copy.deepcopy(module, computed)
