"""The built-in gradient rules, and the guard around a user's."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from torch import Tensor
from torch.nn import Parameter

from splitrt._errors import InputError
from splitrt._hardware.device import is_out_of_memory
from splitrt._job.code import Code, describe_failure
from splitrt._job.extensions import load_extension, name_of
from splitrt._job.settings import Named, TrainSettings
from splitrt.gradients import GradientRule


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


class _OwnRule(GradientRule):
    """The user's rule, with errors that name the setting."""

    def __init__(self, named: Named, code: Code) -> None:
        self._reference = name_of(named)
        self._rule = load_extension(named, GradientRule, "train.gradient_rule", code)

    def start(self, round: int, parameters: Mapping[str, Parameter]) -> None:
        with self._explained("start"):
            self._rule.start(round, parameters)

    def apply(self, parameters: Mapping[str, Parameter]) -> None:
        with self._explained("apply"):
            self._rule.apply(parameters)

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
