"""The interface of a strategy, whose defaults are FedAvg."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from torch import Tensor

_Method = TypeVar("_Method", bound=Callable[..., Any])


@dataclass(frozen=True, eq=False)
class Update:
    """One client's model after a round."""

    client: str
    #: How many samples it trained on, which is its weight in FedAvg.
    samples: int
    #: Its trained state of all three parts, under the same names as the global weights.
    weights: dict[str, Tensor]
    #: Its gradient rules' whole `client.state` after the round. Changing it here changes nothing for the client.
    state: dict[str, Tensor] = field(default_factory=dict)


def uses_only_mean(aggregate: _Method) -> _Method:
    """Marks an `aggregate` that needs just the clients' weighted mean, so that helpers can average before they send.

    It then gets one update: that mean, with all the samples, no state and "" as its client. An override is not marked.
    """
    aggregate.uses_only_mean = True  # type: ignore[attr-defined]
    return aggregate


class Strategy:
    """Selects each round's clients, and makes the new global model from their updates. Rounds count from 1.

    Any method may be left out. A strategy runs on the coordinator alone, and its attributes are saved with each round.
    """

    #: Which of the weights are parameters, and so not buffers. It is set before `broadcast` and `aggregate` are called.
    parameter_names: frozenset[str] = frozenset()
    #: It judges or bounds each client's model by itself, so no two clients may share a part of theirs.
    needs_separate_models: bool = False
    #: It promises privacy, which holds only if no client's data can change the update of another.
    needs_independent_updates: bool = False

    def select(self, round: int, clients: list[str]) -> list[str]:
        """Which of the available clients train in this round. `train.clients_per_round` then samples from those."""
        return clients

    def broadcast(self, round: int) -> dict[str, Tensor]:
        """Tensors by parameter name, which this round's gradient rules find in `client.broadcast`."""
        return {}

    @uses_only_mean
    def aggregate(self, round: int, weights: dict[str, Tensor], updates: list[Update]) -> dict[str, Tensor]:
        """The new global weights, from those that the round began with. Frozen parameters are not among them.

        By default it is the mean, weighted by samples. Tensors that are not floating-point take their largest value.
        """
        from splitrt._training.fedavg import Share, fedavg

        if len(updates) == 1:
            return dict(updates[0].weights)
        return fedavg(weights, (Share(name, each.weights[name], each.samples) for each in updates for name in weights))

    def state_dict(self) -> dict[str, Any]:
        """What `--resume` needs, as tensors and plain values. By default it is the attributes."""
        # A list or a dict in the class's body is changed through `self` as readily as one from `__init__`.
        shared = {
            name: getattr(self, name)
            for kind in type(self).__mro__
            for name, value in vars(kind).items()
            if isinstance(value, list | dict | set | deque) and not name.startswith("__")
        }
        return {name: value for name, value in (shared | vars(self)).items() if name != "parameter_names"}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Take back what `state_dict` gave after the last finished round."""
        vars(self).update(state)


class FedAvg(Strategy):
    """The mean of the clients' models, weighted by their samples."""
