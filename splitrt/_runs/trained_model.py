"""A run's best or latest model as a module."""

import contextlib
import copy
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import safetensors
import torch
from msgspec.structs import replace
from torch import Tensor, nn

from splitrt._errors import InputError
from splitrt._files import path_from, read_toml
from splitrt._job.code import Code
from splitrt._job.objects import Ready, is_object
from splitrt._job.settings import ModelSettings
from splitrt._model.building.build import build_whole
from splitrt._model.building.weight_files import load_base, load_state, read_tensors
from splitrt._patches.quantized import settle_quantized
from splitrt._runs.caller_state import caller_undisturbed
from splitrt._runs.folder import RunFolder
from splitrt._runs.model_code import find_model_code
from splitrt._runs.secret_arguments import revealed
from splitrt._runs.snapshot import GivenModel


def trained_model(folder: RunFolder, like: nn.Module | None, given: GivenModel | None, *, best: bool) -> nn.Module:
    """A copy of `like`; else what `splitrt.run` was `given` builds; else what the job's own code does."""
    file = folder.best_file if best else folder.model_file
    if not file.exists():
        raise InputError(f"{folder.path} has no {'best ' * best}model. A run saves one with its first round.")
    info = folder.info()
    settings, job_file = msgspec.convert(info.job["model"], ModelSettings), path_from(info.job_file)
    build, seed = given.build if given else None, info.job["train"]["seed"]
    if like is None and isinstance(build, Ready):
        like = build.value
    if like is not None:
        module = _copy(like)
    elif given and build is not None:
        with caller_undisturbed(None):
            torch.manual_seed(seed)  # Frozen weights that are drawn at random may not be in the file.
            module = build(**given.args)
    elif is_object(settings.build):
        raise InputError(f"The model of {folder.path} came from Python. Give a module like it: best_model(Net()).")
    else:
        settings = replace(settings, args=given.args if given else _arguments(settings.args, job_file))
        module = _built(folder, settings, job_file.parent, seed)
    settle_quantized(module)
    base = load_base(module, file)
    try:
        load_state(module, base | read_tensors(file), strict=True)
    except safetensors.SafetensorError:
        raise InputError(f"{file} is damaged. Restore it from a copy.") from None
    except RuntimeError as error:
        raise InputError(f"{file} does not fit the module. Give the one that was trained. {error}") from None
    return module.eval()


def _built(run: RunFolder, settings: ModelSettings, job_folder: Path, seed: int) -> nn.Module:
    """Earlier releases kept no copy of the code."""
    home, build, working = find_model_code(run) or (job_folder, settings.build, None)
    try:
        with caller_undisturbed(home), _working_in(working):
            return build_whole(replace(settings, build=build), Code(home, trusted=True), seed)
    except InputError as error:
        raise InputError(
            f"{error} The model is built in {home}. Put the files that it needs there, or give a module like the "
            "trained one: best_model(Net(...))."
        ) from error


@contextlib.contextmanager
def _working_in(folder: Path | None) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        if folder:
            stack.callback(os.chdir, Path.cwd())
            os.chdir(folder)
        yield


def _arguments(stored: dict[str, Any], job_file: Path) -> dict[str, Any]:
    """Those that the run folder hides are read from the job file, if they are still the same there."""
    offered = None
    with contextlib.suppress(InputError):
        offered = read_toml(job_file).get("model", {}).get("args")
    try:
        arguments: dict[str, Any] = revealed(stored, offered, ("model", "args"))
    except LookupError as error:
        raise InputError(
            f"The run does not store {error}, which may be a secret, and {job_file} does not have the value that it "
            "was trained with. Write it there, or give a module like the trained one: best_model(Net(...))."
        ) from None
    return arguments


def _copy(module: nn.Module) -> nn.Module:
    """`deepcopy` refuses a tensor that was computed from parameters, such as an output that the module has kept."""
    attributes = (value for inner in module.modules() for value in vars(inner).values())
    computed = {id(each): each.detach().clone() for each in attributes if isinstance(each, Tensor) and not each.is_leaf}
    return copy.deepcopy(module, computed)
