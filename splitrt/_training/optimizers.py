"""The job's optimizer, its parameter groups and its schedule."""

import contextlib
import functools
import inspect
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.optim import Optimizer, lr_scheduler

from splitrt._errors import InputError
from splitrt._job.settings import TrainSettings
from splitrt._kernels.steps import fuse_steps
from splitrt._patches.no_compiler import eager
from splitrt._schema import call_with_args
from splitrt._words import did_you_mean

#: A schedule is tried on this many rounds beforehand. Later ones are worked out when they come.
_TRIED_ROUNDS = 10_000


class _Group(NamedTuple):
    """One entry of `train.optimizer.groups`."""

    patterns: list[str]
    #: The optimizer's arguments that differ for the parameters that it matches.
    options: dict[str, Any]


class Optimizers:
    """Makes a fresh torch optimizer for a part in each round."""

    def __init__(self, train: TrainSettings) -> None:
        self.train = train
        #: Set on a device where torch's fused step has proved faster.
        self.fused = False
        self._groups = _groups(train)
        self._rates = _LearningRates(train, self._groups)

    def learning_rate(self, round_number: int) -> float | None:
        """That of the parameters in no group."""
        return self._rates_in(round_number)[-1]

    def make(self, parameters: Iterable[nn.Parameter], round_number: int) -> Optimizer | None:
        """For parameters without names, which are in no group."""
        distinct = {id(parameter): parameter for parameter in parameters}
        return self.make_grouped([((), parameter) for parameter in distinct.values()], round_number)

    def make_grouped(self, named: Iterable[tuple[Sequence[str], nn.Parameter]], round_number: int) -> Optimizer | None:
        """Each parameter comes once, with all of its names, and joins the first group that matches one of them."""
        groups: list[dict[str, Any]] = [{"params": [], **options} for options in _options(self._groups)]
        for names, parameter in named:
            groups[self._group_index(names)]["params"].append(parameter)
        if self.train.schedule is not None:
            for group, rate in zip(groups, self._rates_in(round_number), strict=True):
                group["lr"] = rate
        filled = [group for group in groups if group["params"]]
        if not filled:
            return None
        optimizer = make_optimizer(self.train, filled)
        if self.fused:
            fuse_steps(optimizer)
        return optimizer

    def _group_index(self, names: Sequence[str]) -> int:
        for index, group in enumerate(self._groups):
            if any(_matches(name, pattern) for name in names for pattern in group.patterns):
                return index
        return len(self._groups)

    def _rates_in(self, round_number: int) -> list[float | None]:
        return self._rates.in_round(max(1, min(round_number, self.train.rounds)))


def check_groups(train: TrainSettings, names: Collection[str]) -> None:
    """Refuse a group's pattern that matches none of these, which are all names of all the model's parameters."""
    for index, group in enumerate(_groups(train)):
        for pattern in group.patterns:
            if not any(_matches(name, pattern) for name in names):
                modules = {name.rpartition(".")[0] for name in names} - {""}
                advice = did_you_mean(pattern, [*names, *sorted(modules)]) or " Correct it, or take it out."
                raise InputError(f"train.optimizer.groups[{index}]: {pattern!r} matches no parameter.{advice}")


def group_state_copies(train: TrainSettings) -> float:
    """How much more state than the others the most demanding group keeps, per byte of its parameters."""
    groups = _groups(train)
    if not groups:
        return 0.0
    copies = []
    for options in _options(groups):
        probe = nn.Parameter(torch.ones(2, 2))
        optimizer = make_optimizer(train, [{"params": [probe], **options}])
        _try_step(optimizer)
        states = [state for state in optimizer.state[probe].values() if isinstance(state, torch.Tensor) and state.ndim]
        copies.append(sum(state.numel() for state in states) / probe.numel())
    return max(copies) - copies[-1]


def _matches(name: str, pattern: str) -> bool:
    """As in `model.freeze`, a pattern names a parameter or a module that holds it."""
    return fnmatchcase(name, pattern) or fnmatchcase(name, f"{pattern}.*")


def _options(groups: Sequence[_Group]) -> list[dict[str, Any]]:
    """Those of each group, and last those of the parameters in no group."""
    return [*(group.options for group in groups), {}]


def _groups(train: TrainSettings) -> list[_Group]:
    example = '{ match = ["*.bias"], weight_decay = 0 }'
    tables = train.optimizer.get("groups", [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"train.optimizer.groups must be a list of tables, such as [{example}].")
    groups = []
    for index, table in enumerate(tables):
        setting, options = f"train.optimizer.groups[{index}]", dict(table)
        match = options.pop("match", None)
        patterns = [match] if isinstance(match, str) else match
        if not isinstance(patterns, list) or not patterns or not all(isinstance(each, str) for each in patterns):
            raise InputError(f"{setting} needs match, a list of patterns for parameter names, as in {example}.")
        if "name" in options:
            raise InputError(f"{setting} cannot have a name: all groups share one optimizer. Take it out.")
        _, options = _choose({"name": train.optimizer.get("name"), **options}, torch.optim, Optimizer, setting)
        groups.append(_Group(patterns, options))
    return groups


def make_optimizer(train: TrainSettings, parameters: list[nn.Parameter] | list[dict[str, Any]]) -> Optimizer:
    """With the job's arguments, for plain parameters or for torch's parameter groups."""
    return _construct(train, parameters, {}, "train.optimizer")


def _construct(train: TrainSettings, parameters: list[Any], options: Mapping[str, Any], setting: str) -> Optimizer:
    table = {key: value for key, value in train.optimizer.items() if key != "groups"}
    kind, args = _choose({**table, **options}, torch.optim, Optimizer, setting)
    try:
        return eager(kind)(parameters, **args)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{setting}: {kind.__name__} refuses its settings or a parameter: {str(error).rstrip('.')}. "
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


def _probes() -> list[nn.Parameter]:
    return [nn.Parameter(torch.ones(2, 2)), nn.Parameter(torch.ones(2))]


def _try_step(optimizer: Optimizer) -> None:
    for group in optimizer.param_groups:
        for probe in group["params"]:
            gradient = torch.ones_like(probe)
            probe.grad = gradient.to_sparse() if isinstance(optimizer, torch.optim.SparseAdam) else gradient
    try:
        optimizer.step()
    except Exception as error:
        name = type(optimizer).__name__
        raise InputError(f"train.optimizer: {name} cannot take a step with these settings: {error}") from error


def _tried_optimizer(train: TrainSettings, groups: Sequence[_Group]) -> Optimizer:
    """One with all the groups, which has taken a step. Trying it out finds its faults early."""
    plain = make_optimizer(train, _probes())
    if isinstance(plain, torch.optim.LBFGS):
        raise InputError("train.optimizer: LBFGS needs the whole model at once. Use one such as SGD or AdamW.")
    if isinstance(plain, torch.optim.SparseAdam) and train.proximal_mu:
        raise InputError("train.proximal_mu makes every gradient dense, which SparseAdam refuses. Use Adam.")
    for index, group in enumerate(groups):
        # torch checks the values that it is constructed with, but not a group's.
        _construct(train, _probes(), group.options, f"train.optimizer.groups[{index}]")
    optimizer = make_optimizer(train, [{"params": _probes(), **options} for options in _options(groups)])
    _try_step(optimizer)
    return optimizer


class _LearningRates:
    """Each round's learning rate for each group, from torch's own schedule on a stand-in optimizer."""

    def __init__(self, train: TrainSettings, groups: Sequence[_Group]) -> None:
        self._optimizer = _tried_optimizer(train, groups)
        self._schedule = None
        if train.schedule is not None:
            kind, args = _choose(train.schedule, lr_scheduler, lr_scheduler.LRScheduler, "train.schedule")
            if kind is lr_scheduler.ReduceLROnPlateau:
                raise InputError(
                    "train.schedule: ReduceLROnPlateau follows a metric. Use one that follows the round number."
                )
            self._name = kind.__name__
            with self._scheduling():
                self._schedule = call_with_args(functools.partial(kind, self._optimizer), args)
        self._rates = [self._current()]
        self.in_round(min(train.rounds, _TRIED_ROUNDS))
        if getattr(self._schedule, "cycle_momentum", False):
            raise InputError(f"train.schedule sets only the learning rate. Give {self._name} cycle_momentum = false.")

    def in_round(self, number: int) -> list[float | None]:
        if self._schedule is None:
            return self._rates[0]
        while len(self._rates) < number:
            with self._scheduling():
                self._schedule.step()
            self._rates.append(self._current())
        return self._rates[number - 1]

    def _current(self) -> list[float | None]:
        return [group.get("lr") for group in self._optimizer.param_groups]

    @contextlib.contextmanager
    def _scheduling(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # The schedule cannot see the optimizer's step.
                yield
        except Exception as error:
            raise InputError(f"train.schedule: {self._name} refuses its settings: {error}") from error
