"""FedOpt: an optimizer on the coordinator."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from splitrt._words import did_you_mean
from splitrt.strategies._base import Strategy, Update, uses_only_mean

if TYPE_CHECKING:
    from torch import Tensor
    from torch.optim import Optimizer


class FedOpt(Strategy):
    """A torch optimizer, kept across rounds, steps the parameters with (global - mean) as their gradient.

    Buffers take the mean. `optimizer` has the name of a class in `torch.optim`, and its arguments.
    """

    def __init__(self, optimizer: Mapping[str, Any] | None = None) -> None:
        import torch

        self._table = {"name": "Adam", "lr": 0.01} if optimizer is None else optimizer
        if not isinstance(self._table, Mapping) or "name" not in self._table:
            raise ValueError('optimizer must be a table such as { name = "Adam", lr = 0.01 }')
        #: The optimizer's state, by parameter name.
        self._moments: dict[str, dict[str, Any]] = {}
        # One step now finds a wrong setting before any training.
        probe = torch.ones(2, 2, requires_grad=True)
        probe.grad = torch.ones(2, 2)
        try:
            self._optimizer([probe]).step()
        except RuntimeError as error:
            raise ValueError(str(error)) from error

    @uses_only_mean
    def aggregate(self, round: int, weights: dict[str, Tensor], updates: list[Update]) -> dict[str, Tensor]:
        mean = super().aggregate(round, weights, updates)
        parameters = {name: tensor.clone() for name, tensor in weights.items() if name in self.parameter_names}
        optimizer = self._optimizer(list(parameters.values()))
        for name, parameter in parameters.items():
            parameter.grad = weights[name] - mean[name]
            if name in self._moments:
                optimizer.state[parameter] = self._moments[name]
        optimizer.step()
        self._moments = {name: optimizer.state[parameter] for name, parameter in parameters.items()}
        return mean | {name: parameter.detach() for name, parameter in parameters.items()}

    def state_dict(self) -> dict[str, Any]:
        """Without the optimizer's settings, so that a run which diverged can resume with a lower rate."""
        return {name: value for name, value in super().state_dict().items() if name != "_table"}

    def _optimizer(self, parameters: list[Tensor]) -> Optimizer:
        import torch

        kinds: dict[str, Any] = {
            name.lower(): kind
            for name, kind in vars(torch.optim).items()
            if isinstance(kind, type) and issubclass(kind, torch.optim.Optimizer)
        }
        arguments = {key: tuple(value) if isinstance(value, list) else value for key, value in self._table.items()}
        name = str(arguments.pop("name"))
        if name.lower() not in kinds:
            advice = did_you_mean(name, (kind.__name__ for kind in kinds.values()))
            raise ValueError(f"optimizer.name = {name!r} is not a class of torch.optim.{advice}")
        optimizer: Optimizer = kinds[name.lower()](parameters, **arguments)
        return optimizer
