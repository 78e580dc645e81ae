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
    """One client's model after a round: its name, its `samples`, its `weights` and its gradient rules' `state`."""

    client: str
    #: How many samples it trained on, which is its weight in FedAvg.
    samples: int
    #: Its trained state of all three parts, under the same names as the global weights. Frozen parameters are in
    #: neither, and a tied tensor is there once, under its first name.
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

    Any method may be left out. One instance serves the whole run, on the coordinator alone, and its attributes are
    saved with each round. An error in a method ends the run, with the last round intact.

    Attributes:
        parameter_names: Which of the weights are parameters, and so not buffers. splitrt sets it before it calls
            `broadcast` and `aggregate`.
        needs_separate_models: Set it in the class if `aggregate` judges or bounds each client's model by itself.
            A job in which clients share a part-2 is then refused.
        needs_independent_updates: Set it in the class if the strategy promises privacy. Every setting by which one
            client's data can change the update of another is then refused.
    """

    parameter_names: frozenset[str] = frozenset()
    needs_separate_models: bool = False
    needs_independent_updates: bool = False

    def select(self, round: int, clients: list[str]) -> list[str]:
        """Which of the available clients train in this round. `train.clients_per_round` then samples from those.

        `clients` is sorted. Return at least `train.min_clients` of them. If a round is tried again with other clients
        available, this is asked again.
        """
        return clients

    def broadcast(self, round: int) -> dict[str, Tensor]:
        """Tensors by the names in `parameter_names`, which this round's gradient rules find in `client.broadcast`.

        It is called once before each round. A job whose strategy has this method needs a `train.gradient_rule`.
        """
        return {}

    @uses_only_mean
    def aggregate(self, round: int, weights: dict[str, Tensor], updates: list[Update]) -> dict[str, Tensor]:
        """The new global weights, from those that the round began with. Frozen parameters are not among them.

        `updates` has one for each client that finished, in the order of their names. You may keep or change any tensor
        that you are given. Return a tensor of the same shape for every name in `weights`; splitrt converts its type.
        Tensors under `model.local` take the clients' mean, whatever is returned for them.

        By default it is the mean, weighted by samples. Tensors that are not floating-point take their largest value.
        """
        from splitrt._training.fedavg import Share, fedavg

        if len(updates) == 1:
            return dict(updates[0].weights)
        return fedavg(weights, (Share(name, each.weights[name], each.samples) for each in updates for name in weights))

    def state_dict(self) -> dict[str, Any]:
        """What `--resume` needs. By default it is the attributes.

        It is saved without pickle. It may hold tensors, NumPy arrays, numbers, text, paths, random generators, torch's
        modules, optimizers and schedulers, objects of your own classes, and the usual containers of these. Anything
        else that `__init__` made and that has not changed, such as a function or a logger, is made again. For the rest,
        such as an iterator that has moved on, override this and `load_state_dict`, or the run cannot be resumed.

        Draws from the global generators of Python, NumPy and torch go on after a resume too, except under
        `needs_independent_updates`, where saving them would give the noise away.
        """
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
