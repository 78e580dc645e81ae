"""The public `GradientRule` interface."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch.nn import Parameter

__all__ = ["GradientRule"]


class GradientRule:
    """Sees a part's gradients before each optimizer step, and may change them. `train.gradient_rule` names one.

    Each part of each client's model gets a new instance in each round, as it gets a new optimizer. Which parameters
    share a part depends on the cuts, so a rule that treats each parameter on its own gives the same result under any
    plan. Both methods run under `torch.no_grad()`, and either may be left out.
    """

    def start(self, round: int, parameters: Mapping[str, "Parameter"]) -> None:
        """A round begins. The part's trained `parameters`, by their names in the model, hold the global weights."""

    def apply(self, parameters: Mapping[str, "Parameter"]) -> None:
        """Change or replace the `.grad` of `parameters`, which are those that have a gradient in this step."""
