"""A LightningModule without a Trainer: its step, and its `configure_optimizers` as the job's own settings."""

import glob
import inspect
import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from msgspec.structs import replace
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau

from splitrt._data.contents import leaves
from splitrt._errors import InputError
from splitrt._job.code import describe_failure
from splitrt._job.settings import Job, TrainSettings
from splitrt._patches.new_optimizers import on_new_optimizers
from splitrt._patches.replacing import rebound
from splitrt._patches.wrappers import innermost
from splitrt._training.lightning_hooks import own_method, refuse_counters, refuse_hooks
from splitrt._training.schedules import ScheduleSource
from splitrt._tree import takes

_NAME = "configure_optimizers"
_NAME_BOTH = (
    'Set train.optimizer and train.schedule, which then take its place. For no schedule, write { name = "ConstantLR", '
    "factor = 1 }."
)
#: The optimizer is read before any client has told its length, and any long run will do for that.
_ANY_STEPS = 10_000

# A train.step may call the module's code that logs, and logging does nothing.
warnings.filterwarnings("ignore", r"You are trying to `self\.log\(\)` but the `self\.trainer` reference is not")


class _Unheard:
    """Stands for the Trainer and its logger in a step, which `refuse_hooks` has seen to use them only for its log."""

    current_epoch = global_step = 0

    def __call__(self, *_: Any, **__: Any) -> "_Unheard":
        return self

    def __getattr__(self, name: str) -> "_Unheard":
        if name.startswith("_"):
            raise AttributeError(name)
        return self

    __getitem__ = __call__

    def __iter__(self) -> Iterator[Any]:
        return iter(())

    def __float__(self) -> float:
        return math.nan

    def __format__(self, _: str) -> str:
        return "?"


_UNHEARD = _Unheard()
_FOR_LOGS = ("_trainer", "log", "log_dict", "optimizers", "lr_schedulers")


def is_lightning(module: nn.Module) -> bool:
    """Whether this is a LightningModule with a `training_step` of its own."""
    return own_method(module, "training_step") is not None


def training_step(module: Any, batch: Any, index: int) -> Any:
    """What a Trainer does with a batch."""
    with rebound((vars(module), name, _UNHEARD) for name in _FOR_LOGS):
        devices = [leaf.device for leaf in leaves(batch) if isinstance(leaf, Tensor)]
        batch = module.on_before_batch_transfer(batch, 0)
        if own_method(module, "transfer_batch_to_device"):
            batch = module.transfer_batch_to_device(batch, devices[0] if devices else module.device, 0)
        batch = module.on_after_batch_transfer(batch, 0)
        return module.training_step(batch, *([index] if takes(module.training_step, 2) else []))


class _Trainer:
    """What `configure_optimizers` may ask of its Trainer: how long the run is."""

    def __init__(self, train: TrainSettings, steps: int) -> None:
        self._train, self._steps = train, steps
        self.told_steps = False

    @property
    def estimated_stepping_batches(self) -> int:
        self.told_steps = True
        return self._steps

    max_steps = estimated_stepping_batches

    @property
    def max_epochs(self) -> int:
        if self._train.local_epochs > 1 or self._train.batches_per_round:
            raise ValueError("self.trainer.max_epochs has no meaning where a round is not one epoch")
        return self._train.rounds

    def __getattr__(self, name: str) -> Any:
        raise ValueError(f"it reads self.trainer.{name}, and splitrt has no Trainer")


class _Configured(NamedTuple):
    """What `configure_optimizers` returns, from any of its forms."""

    optimizers: list[Optimizer]
    #: Lightning's tables, each with its `scheduler`.
    schedules: list[Mapping[str, Any]]
    reads_length: bool


def adopt_lightning(job: Job, model: nn.Module) -> tuple[Job, ScheduleSource | None]:
    """The job with the module's optimizer, and the module's schedule, each only if the job names none.

    Parameters that such an optimizer lacks are frozen in `model`. Any other kind of model changes nothing.
    """
    module, train = innermost(model), job.train
    if train.step is None and train.loss is None and is_lightning(module):
        refuse_hooks(module)
    names_both = job.unnamed_optimizer is None and train.schedule is not None
    if names_both or own_method(module, _NAME) is None:
        return job, None

    as_made: dict[Optimizer, list[dict[str, Any]]] = {}
    found = _configure(module, train, _ANY_STEPS, lambda new: as_made.update({new: list(map(dict, new.param_groups))}))
    if len(found.optimizers) > 1 and (job.unnamed_optimizer is not None or found.schedules):
        raise InputError(f"{_NAME} returns {len(found.optimizers)} optimizers, and splitrt steps one. {_NAME_BOTH}")
    own_groups = None
    if job.unnamed_optimizer is not None and found.optimizers:
        (optimizer,) = found.optimizers
        # A scheduler has changed the rates, and perhaps the momentum, as soon as it is made.
        groups = as_made.get(optimizer, []) if found.schedules else []
        groups += [each | {"lr": each.get("initial_lr", each["lr"])} for each in optimizer.param_groups[len(groups) :]]
        table = _as_table(optimizer, groups, model) | job.unnamed_optimizer
        own_groups = None if "groups" in job.unnamed_optimizer else len(groups)
        train = replace(train, optimizer=table)
        stepped = {id(parameter) for group in groups for parameter in group["params"]}
        for parameter in model.parameters():
            if id(parameter) not in stepped:
                parameter.requires_grad_(False)
    source = _schedule(module, job.train, found, own_groups) if found.schedules and train.schedule is None else None
    return replace(job, train=train), source


def _configure(module: Any, train: TrainSettings, steps: int, look: Callable[[Optimizer], None]) -> _Configured:
    trainer = _Trainer(train, steps)
    try:
        with rebound([(vars(module), "_trainer", trainer)]), on_new_optimizers(look), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It is called more than once.
            result = module.configure_optimizers()
    except Exception as error:
        raise InputError(f"{_NAME} cannot be run: {describe_failure(error).rstrip('.')}. {_NAME_BOTH}") from error
    items = [] if result is None else list(result) if isinstance(result, list | tuple) else [result]
    if len(items) == 2 and isinstance(items[0], list | tuple):
        optimizers, schedules = list(items[0]), list(items[1]) if isinstance(items[1], list | tuple) else [items[1]]
        schedules = [_as_config(each) for each in schedules]
    else:
        tables = [each if isinstance(each, Mapping) else {"optimizer": each} for each in items]
        optimizers = [table.get("optimizer") for table in tables]
        schedules = [{**table, **_as_config(table["lr_scheduler"])} for table in tables if table.get("lr_scheduler")]
    if not all(isinstance(each, Optimizer) for each in optimizers) or not all("scheduler" in s for s in schedules):
        raise InputError(f"{_NAME} returns none of the forms that Lightning takes. Correct it. Or: {_NAME_BOTH}")
    return _Configured(optimizers, schedules, trainer.told_steps)


def _as_config(schedule: Any) -> Mapping[str, Any]:
    return schedule if isinstance(schedule, Mapping) else {"scheduler": schedule}


def _as_table(optimizer: Optimizer, groups: list[dict[str, Any]], model: nn.Module) -> dict[str, Any]:
    """As `train.optimizer` would name it, which is all that devices get."""
    kind = type(optimizer)
    has_hooks = optimizer._optimizer_step_pre_hooks or optimizer._optimizer_step_post_hooks
    if getattr(torch.optim, kind.__name__, None) is not kind or has_hooks:
        raise InputError(
            f"{_NAME} returns {kind.__module__}.{kind.__name__}{' with hooks' if has_hooks else ''}, and devices run "
            "only the classes of torch.optim as they are. Name one in train.optimizer. Code that changes gradients "
            "can be a train.gradient_rule."
        )
    arguments = inspect.signature(kind).parameters

    def differing(options: Mapping[str, Any], usual: Mapping[str, Any]) -> dict[str, Any]:
        plain = {key: _plain(options[key]) for key in optimizer.defaults if key in arguments}
        return {key: value for key, value in plain.items() if value != _plain(usual[key])}

    # Only what differs from torch's own defaults, as a device's torch may be older and lack an argument.
    common = groups[0] if len(groups) == 1 else optimizer.defaults
    table = {"name": kind.__name__} | differing(common, {key: each.default for key, each in arguments.items()})
    if len(groups) > 1:
        names = {id(parameter): glob.escape(name) for name, parameter in model.named_parameters()}
        matches = [[names[id(each)] for each in group["params"] if id(each) in names] for group in groups]
        table["groups"] = [
            {"match": match, **differing(group, common)} for group, match in zip(groups, matches, strict=True)
        ]
    return table


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return list(map(_plain, value))
    return value.item() if isinstance(value, Tensor) or hasattr(value, "dtype") else value


def _schedule(module: Any, train: TrainSettings, found: _Configured, own_groups: int | None) -> ScheduleSource:
    refuse_counters(module, _NAME, "Set train.schedule to a function of the optimizer that returns a scheduler.")
    if own_method(module, "lr_scheduler_step"):
        raise InputError("The LightningModule steps its scheduler itself, in lr_scheduler_step. Set train.schedule.")
    paces = {(each.get("interval", "epoch"), each.get("frequency", 1)) for each in found.schedules}
    (interval, frequency), *others = paces
    if others or interval not in ("step", "epoch") or not isinstance(frequency, int) or frequency < 1:
        raise InputError(
            f'{_NAME} must give its schedulers one interval, "step" or "epoch", and one frequency. Correct it, or set '
            "train.schedule."
        )
    for each in found.schedules:
        if isinstance(each["scheduler"], ReduceLROnPlateau):
            _check_monitor(str(each.get("monitor")), each["scheduler"].mode, train)
    make = partial(_schedulers, module, train, own_groups)
    return ScheduleSource(_NAME, make, "step" if interval == "step" else "round", frequency, found.reads_length)


def _check_monitor(monitor: str, mode: str, train: TrainSettings) -> None:
    """Refuse a monitor that is not splitrt's own test figure. Logging is not run, so this goes by its name."""
    name = monitor.lower()
    figure = "test loss" if mode == "min" else "train.metric" if train.metric else "test accuracy"
    fits = "loss" in name if mode == "min" else "acc" in name or train.metric is not None
    if not fits or "train" in name:
        raise InputError(
            f"{_NAME} has ReduceLROnPlateau follow {monitor!r}, and splitrt can give it only the {figure}. To follow "
            f'that, set train.schedule = {{ name = "ReduceLROnPlateau", mode = "{mode}" }} with its other arguments.'
        )


def _schedulers(
    module: Any, train: TrainSettings, own_groups: int | None, stand_in: Optimizer, steps: int
) -> list[Any]:
    """The module makes its schedulers on its own optimizer, so that one is given the groups of the job's.

    `own_groups` is their number if they are the module's own, which leave none for parameters in no group.
    """
    if own_groups is not None:
        del stand_in.param_groups[own_groups:]

    def take_over(new: Optimizer) -> None:
        for index, group in enumerate(stand_in.param_groups):
            # The module's code may read keys of its own there, such as a group's name.
            theirs = new.param_groups[min(index, len(new.param_groups) - 1)]
            group.update({key: value for key, value in theirs.items() if key not in group})
        vars(new).update(param_groups=stand_in.param_groups, defaults=stand_in.defaults, add_param_group=lambda _: None)

    return [each["scheduler"] for each in _configure(module, train, steps, take_over).schedules]
