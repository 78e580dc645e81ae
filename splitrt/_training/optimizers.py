"""The job's optimizer and its parameter groups."""

import fnmatch
import inspect
import itertools
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import nn
from torch.optim import Optimizer

from splitrt._errors import InputError
from splitrt._job.settings import TrainSettings
from splitrt._kernels.steps import fuse_steps
from splitrt._patches.no_compiler import eager
from splitrt._types.rates import Curve
from splitrt._words import did_you_mean

#: A part's optimizer has only the groups that are not empty there, so each carries its number under this key.
_PLACE = "place"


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
        self._matchers = [_matcher(group.patterns) for group in self._groups]
        stand_in_optimizer(train)

    def make(self, parameters: Iterable[nn.Parameter]) -> Optimizer | None:
        """For parameters without names, which are in no group."""
        distinct = {id(parameter): parameter for parameter in parameters}
        return self.make_grouped([((), parameter) for parameter in distinct.values()])

    def make_grouped(self, named: Iterable[tuple[Sequence[str], nn.Parameter]]) -> Optimizer | None:
        """Each parameter comes once, with all of its names, and joins the first group that matches one of them."""
        groups: list[dict[str, Any]] = [
            {"params": [], _PLACE: place, **options} for place, options in enumerate(_options(self._groups))
        ]
        for names, parameter in named:
            groups[self._group_index(names)]["params"].append(parameter)
        filled = [group for group in groups if group["params"]]
        if not filled:
            return None
        optimizer = make_optimizer(self.train, filled)
        if self.fused:
            fuse_steps(optimizer)
        return optimizer

    def _group_index(self, names: Sequence[str]) -> int:
        matching = (index for index, matches in enumerate(self._matchers) if any(map(matches, names)))
        return next(matching, len(self._groups))


def set_rates(optimizer: Optimizer, rates: Sequence[Curve], step: int) -> None:
    """Give one of `Optimizers` the schedule's options for that step of the round, which counts from 0."""
    groups = {group[_PLACE]: group for group in optimizer.param_groups} if rates else {}
    for curve in rates:
        if (group := groups.get(curve.group)) is None:
            continue
        value: Any = curve.values[min(step, len(curve.values) - 1)]
        if curve.item is not None:
            value = tuple(value if item == curve.item else old for item, old in enumerate(group[curve.option]))
        group[curve.option] = value


def check_groups(train: TrainSettings, names: Collection[str]) -> None:
    """Refuse a group's pattern that matches none of these, which are all names of all the model's parameters."""
    for index, group in enumerate(_groups(train)):
        for pattern in group.patterns:
            if pattern not in names and not any(map(_matcher([pattern]), names)):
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


def _matcher(patterns: Sequence[str]) -> Callable[[str], bool]:
    """As in `model.freeze`, a pattern names a parameter or a module that holds it."""
    modules, wild = set(patterns), [pattern for pattern in patterns if set(pattern) & set("*?[")]
    expressions = [re.compile(fnmatch.translate(pattern + tail)) for pattern in wild for tail in ("", ".*")]

    def matches(name: str) -> bool:
        holders = itertools.accumulate(name.split("."), "{}.{}".format)
        return not modules.isdisjoint(holders) or any(each.match(name) for each in expressions)

    return matches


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
        if not isinstance(patterns, list) or not all(isinstance(each, str) for each in patterns):
            raise InputError(f"{setting} needs match, a list of patterns for parameter names, as in {example}.")
        if "name" in options:
            raise InputError(f"{setting} cannot have a name: all groups share one optimizer. Take it out.")
        _, options = torch_class({"name": train.optimizer.get("name"), **options}, torch.optim, Optimizer, setting)
        groups.append(_Group(patterns, options))
    return groups


def make_optimizer(
    train: TrainSettings, parameters: list[Any], setting: str = "train.optimizer", /, **options: Any
) -> Optimizer:
    """With the job's arguments and these `options`, for plain parameters or for torch's parameter groups."""
    table = {key: value for key, value in train.optimizer.items() if key != "groups"}
    kind, args = torch_class({**table, **options}, torch.optim, Optimizer, setting)
    try:
        return eager(kind)(parameters, **args)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{setting}: {kind.__name__} refuses its settings or a parameter: {str(error).rstrip('.')}. "
            "Correct the settings, or use an optimizer for parameters of any shape, such as SGD or AdamW."
        ) from error


def torch_class(table: Mapping[str, Any], library: Any, base: type, setting: str) -> tuple[Any, dict[str, Any]]:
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
    accepted = [key for key in inspect.signature(kind).parameters if key not in ("params", "optimizer")]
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


def stand_in_optimizer(train: TrainSettings) -> Optimizer:
    """One with all the groups, on made-up parameters, which has taken a step. Trying it out finds its faults early."""
    groups, plain = _groups(train), make_optimizer(train, _probes())
    if isinstance(plain, torch.optim.LBFGS):
        raise InputError("train.optimizer: LBFGS needs the whole model at once. Use one such as SGD or AdamW.")
    if isinstance(plain, torch.optim.SparseAdam) and train.proximal_mu:
        raise InputError("train.proximal_mu makes every gradient dense, which SparseAdam refuses. Use Adam.")
    for index, group in enumerate(groups):
        # torch checks the values that it is constructed with, but not a group's.
        make_optimizer(train, _probes(), f"train.optimizer.groups[{index}]", **group.options)
    optimizer = make_optimizer(train, [{"params": _probes(), **options} for options in _options(groups)])
    _try_step(optimizer)
    return optimizer
