"""The built-in gradient rules, and the guard around a user's."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress

import torch
from torch import Tensor
from torch.nn import Parameter

from splitrt._errors import InputError
from splitrt._hardware.device import is_out_of_memory
from splitrt._job.code import Code, describe_failure
from splitrt._job.extensions import name_of, new_instance
from splitrt._job.settings import Named, TrainSettings
from splitrt._words import did_you_mean
from splitrt.gradients import Client, GradientRule

#: The types that both a message and a file can hold.
_STATE_TYPES = ("bool", "uint8", "int8", "int16", "int32", "int64", "float16", "bfloat16", "float32", "float64")


def gradient_rules(train: TrainSettings, code: Code) -> list[GradientRule]:
    """New instances of the job's rules, in the order in which they apply."""
    rules: list[GradientRule] = []
    if train.proximal_mu:
        rules.append(Proximal(train.proximal_mu))
    if train.gradient_rule is not None:
        rules.append(_OwnRule(train.gradient_rule, code))
    if train.clip_grad_value is not None:
        rules.append(ClipValue(train.clip_grad_value))
    return rules


def rule_binds(train: TrainSettings, code: Code) -> bool:
    """Whether the job's rule may keep state. Its file may need a package that only the devices have."""
    if train.gradient_rule is not None:
        with suppress(InputError):
            rule = code.resolve(name_of(train.gradient_rule), "train.gradient_rule")
            return getattr(rule if isinstance(rule, type) else type(rule), "bind", None) is not GradientRule.bind
    return False


def entries_flaw(entries: object, names: Collection[str]) -> str | None:
    """What is wrong with a rule's state or a strategy's broadcast, which may have a tensor for each of these names."""
    if not isinstance(entries, Mapping):
        return f"a {type(entries).__name__} in place of a dict"
    for name, tensor in entries.items():
        if name not in names:
            near = did_you_mean(str(name), names).strip()
            return f"{name!r}, which is not the name of one of its trained parameters" + f" ({near})" * bool(near)
        if not isinstance(tensor, Tensor):
            return f"a {type(tensor).__name__} for {name}, in place of a tensor"
        if str(tensor.dtype).removeprefix("torch.") not in _STATE_TYPES:
            return f"a tensor of {tensor.dtype} for {name}, which cannot be stored"
    return None


class Proximal(GradientRule):
    """FedProx: adds `mu` times (weight - global weight) to each gradient."""

    def __init__(self, mu: float) -> None:
        self._mu = mu
        self._global_weights: dict[str, Tensor] = {}

    def start(self, round: int, parameters: Mapping[str, Parameter]) -> None:
        self._global_weights = {name: parameter.detach().clone() for name, parameter in parameters.items()}

    def apply(self, parameters: Mapping[str, Parameter]) -> None:
        for name, parameter in parameters.items():
            # The term is dense, so it takes in the gradient, which may be sparse.
            term = (parameter - self._global_weights[name]).mul_(self._mu)
            assert parameter.grad is not None
            parameter.grad = term.add_(parameter.grad)


class ClipValue(GradientRule):
    """torch's `clip_grad_value_`, for sparse gradients too."""

    def __init__(self, limit: float) -> None:
        self._limit = limit

    def apply(self, parameters: Mapping[str, Parameter]) -> None:
        for parameter in parameters.values():
            gradient_values(parameter).clamp_(-self._limit, self._limit)


def gradient_values(parameter: Parameter) -> Tensor:
    """The values of a parameter's gradient, to read or to change in place. A sparse one's repeats are summed first."""
    assert parameter.grad is not None
    if not parameter.grad.is_sparse:
        return parameter.grad
    parameter.grad = parameter.grad.coalesce()
    return parameter.grad.values()


def gradient_norm(parameter: Parameter) -> Tensor:
    values = gradient_values(parameter)
    return torch.linalg.vector_norm(values, dtype=torch.promote_types(values.dtype, torch.float32))


class _OwnRule(GradientRule):
    """The user's rule, with errors that name the setting."""

    def __init__(self, named: Named, code: Code) -> None:
        self._reference = name_of(named)
        self._rule = new_instance(named, GradientRule, "train.gradient_rule", code)

    def bind(self, client: Client) -> None:
        self._client = client
        with self._explained("bind"):
            self._rule.bind(client)

    def start(self, round: int, parameters: Mapping[str, Parameter]) -> None:
        with self._explained("start"):
            self._rule.start(round, parameters)

    def apply(self, parameters: Mapping[str, Parameter]) -> None:
        with self._explained("apply"):
            self._rule.apply(parameters)

    def finish(self, parameters: Mapping[str, Parameter]) -> None:
        with self._explained("finish"):
            self._rule.finish(dict(parameters))
        if flaw := entries_flaw(self._client.state, parameters):
            raise InputError(
                f"train.gradient_rule = {self._reference!r} left in client.state {flaw}. Keep at most one tensor for "
                "each of the parameters that the rule is given, under its name, and stack several into one."
            )

    @contextmanager
    def _explained(self, method: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if is_out_of_memory(error):
                raise
            raise InputError(
                f"train.gradient_rule = {self._reference!r} fails in {method}(): {describe_failure(error)}. "
                "It must work on any share of the model's parameters."
            ) from error
