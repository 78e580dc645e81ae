"""The public `GradientRule` interface."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import Tensor
    from torch.nn import Parameter

__all__ = ["Client", "GradientRule"]


@dataclass(eq=False)
class Client:
    """Whom a rule trains for. Its tensors are those of the rule's own part, by parameter name, and on that device.

    Attributes:
        name: The client's name, also where the rule runs on a helper.
        state: What the rule left here in the client's last round, and empty in its first. The rule may change, add and
            remove entries. Each key must name one of its parameters, and the entry follows that parameter when the cuts
            move. An entry may have any shape and any type but a complex one, so stack several tensors into one.
        broadcast: What `Strategy.broadcast` gave for this round.
    """

    name: str
    state: dict[str, "Tensor"] = field(default_factory=dict)
    broadcast: dict[str, "Tensor"] = field(default_factory=dict)


class GradientRule:
    """Sees a part's gradients before each optimizer step, and may change them. `train.gradient_rule` names one.

    Each part of each client's model gets a new instance in each round, as it gets a new optimizer. Which parameters
    share a part depends on the cuts, so a rule that treats each parameter on its own gives the same result under any
    plan. All methods run under `torch.no_grad()`, and any may be left out.

    Under `train.variant = "v2"`, a rule on the helper sees its own client's gradients, and the shared weights. The plan
    sets memory aside for `client.state` and `client.broadcast`, and for nothing else that a rule keeps.
    """

    def bind(self, client: Client) -> None:
        """First in each round. What is in `client.state` after `finish` comes back in the client's next round."""

    def start(self, round: int, parameters: Mapping[str, "Parameter"]) -> None:
        """A round begins. The part's trained `parameters`, by their names in the model, hold its first weights."""

    def apply(self, parameters: Mapping[str, "Parameter"]) -> None:
        """Change or replace the `.grad` of `parameters`, which are those that have a gradient in this step.

        It comes after FedProx's term is added and before clipping, also in the steps of `train.replay`.
        """

    def finish(self, parameters: Mapping[str, "Parameter"]) -> None:
        """After the round's last step, with the same `parameters` as `start`."""
