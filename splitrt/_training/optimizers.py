"""The job's optimizer and its schedule."""

import inspect
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer, lr_scheduler

from splitrt._errors import InputError
from splitrt._job.settings import TrainSettings
from splitrt._training.eager import eager
from splitrt._words import did_you_mean


class Optimizers:
    """Makes a fresh optimizer for a part in each round."""

    def __init__(self, train: TrainSettings) -> None:
        self.train = train
        self._rates = _learning_rates(train)

    def learning_rate(self, round_number: int) -> float | None:
        return self._rates[max(1, min(round_number, len(self._rates))) - 1]

    def make(self, parameters: Iterable[nn.Parameter], round_number: int) -> Optimizer | None:
        distinct = list({id(parameter): parameter for parameter in parameters}.values())
        if not distinct:
            return None
        optimizer = make_optimizer(self.train, distinct)
        if self.train.schedule is not None:
            optimizer.param_groups[0]["lr"] = self.learning_rate(round_number)
        return optimizer


def make_optimizer(train: TrainSettings, parameters: list[nn.Parameter]) -> Optimizer:
    kind, args = _choose(train.optimizer, torch.optim, Optimizer, "train.optimizer")
    try:
        return eager(kind)(parameters, **args)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"train.optimizer: {kind.__name__} refuses its settings or a parameter: {str(error).rstrip('.')}. "
            "Correct the settings, or use an optimizer for parameters of any shape, such as SGD or AdamW."
        ) from error


def _choose(table: Mapping[str, Any], library: Any, base: type, setting: str) -> tuple[Any, dict[str, Any]]:
    """The class that a table names, and the rest of the table as its arguments."""
    kinds = {
        name: kind
        for name, kind in vars(library).items()
        if isinstance(kind, type) and issubclass(kind, base) and kind is not base and not name.startswith("_")
    }
    args = dict(table)
    name = str(args.pop("name", ""))
    kind = next((kind for known, kind in kinds.items() if known.lower() == name.lower()), None)
    if kind is None:
        advice = did_you_mean(name, list(kinds)) or f" Use one of {', '.join(sorted(kinds))}."
        raise InputError(f"{setting}.name = {name!r} is not a class of {library.__name__}.{advice}")
    accepted = list(inspect.signature(kind).parameters)[1:]
    for key in args:
        if key not in accepted:
            advice = did_you_mean(key, accepted) or f" It takes {', '.join(accepted)}."
            raise InputError(f"{setting}.{key} is not an argument of {kind.__name__}.{advice}")
    return kind, {key: tuple(value) if isinstance(value, list) else value for key, value in args.items()}


def _learning_rates(train: TrainSettings) -> list[float | None]:
    """One per round. Trying the optimizer and the schedule out here also finds their faults before training."""
    probes = [nn.Parameter(torch.ones(2, 2)), nn.Parameter(torch.ones(2))]
    optimizer = make_optimizer(train, probes)
    name = type(optimizer).__name__
    if isinstance(optimizer, torch.optim.LBFGS):
        raise InputError(f"train.optimizer: {name} needs the whole model at once. Use one such as SGD or AdamW.")
    for probe in probes:
        probe.grad = torch.ones_like(probe)
        if isinstance(optimizer, torch.optim.SparseAdam):
            probe.grad = probe.grad.to_sparse()
    try:
        optimizer.step()
    except Exception as error:
        raise InputError(f"train.optimizer: {name} cannot take a step with these settings: {error}") from error
    if train.schedule is None:
        return [optimizer.param_groups[0].get("lr")]
    kind, args = _choose(train.schedule, lr_scheduler, lr_scheduler.LRScheduler, "train.schedule")
    if kind is lr_scheduler.ReduceLROnPlateau:
        raise InputError("train.schedule: ReduceLROnPlateau follows a metric. Use one that follows the round number.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # It cannot see the step above.
            schedule = kind(optimizer, **args)
            rates = [optimizer.param_groups[0]["lr"]]
            for _ in range(train.rounds - 1):
                schedule.step()
                rates.append(optimizer.param_groups[0]["lr"])
    except Exception as error:
        raise InputError(f"train.schedule: {kind.__name__} refuses its settings: {error}") from error
    if getattr(schedule, "cycle_momentum", False):
        raise InputError(f"train.schedule sets only the learning rate. Give {kind.__name__} cycle_momentum = false.")
    return rates
