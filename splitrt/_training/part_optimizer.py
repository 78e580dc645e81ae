"""All that happens to a part's gradients between the backward pass and the new weights."""

from collections.abc import Mapping, Sequence

import torch
from torch.nn import Parameter
from torch.optim import Optimizer

from splitrt._job.code import Code
from splitrt._job.settings import TrainSettings
from splitrt._model.building.tensor_slots import Slots
from splitrt._training.gradient_rules import gradient_norm, gradient_rules, gradient_values
from splitrt._training.optimizers import Optimizers, check_groups, group_state_copies, set_rates
from splitrt._types.rates import Curve
from splitrt.gradients import Client, GradientRule

#: What torch's `clip_grad_norm_` adds to the norm that it divides by.
_NORM_EPSILON = 1e-6


class PartOptimizer:
    """One part's optimizer for one round, with the job's accumulation, gradient rules, clipping and schedule.

    Tell it of each batch with `note_batch()`, and call `step()` whenever a step is due. If the job
    clips by norm, first add up the `squared_norm()` of all parts, and give each the root of that sum.
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        optimizer: Optimizer | None,
        rules: Sequence[GradientRule],
        train: TrainSettings,
        update_factor: float = 1.0,
        rates: Sequence[Curve] = (),
    ) -> None:
        self._parameters, self._optimizer, self._rules = parameters, optimizer, rules
        self._accumulate, self._max_norm = train.accumulate, train.clip_grad_norm
        self._prepared, self._update_factor = False, update_factor
        self._start = {name: each.detach().clone() for name, each in parameters.items()} if update_factor != 1 else {}
        self._rates = rates
        #: For each batch since the last step, whether it was passed over.
        self._skips: list[bool] = []
        #: Those that it has taken in this round on fresh batches, which are the ones that a schedule counts.
        self.steps = 0

    def note_batch(self, *, skipped: bool) -> None:
        self._skips.append(skipped)

    @property
    def leaves_gradients_alone(self) -> bool:
        """Nothing reads or changes a batch's gradients before the step."""
        return self._accumulate == 1 and not self._rules and self._max_norm is None

    @torch.no_grad()
    def squared_norm(self) -> float:
        """This part's share of the squared norm that is clipped. Ask only when a step is due."""
        self._prepare()
        norms = [gradient_norm(parameter) for parameter in self._with_gradients().values()]
        # Summed in double precision, so that it hardly matters which part has which parameter.
        return torch.stack(norms).double().square().sum().item() if norms else 0.0

    def step(self, norm: float | None = None, *, is_replayed: bool = False) -> None:
        """Update the weights and clear the gradients. `norm` is that of the whole model's gradient."""
        if not self.finish_gradients(norm):
            return
        if self._optimizer is not None:
            set_rates(self._optimizer, self._rates, self.steps)
            self._optimizer.step()
            self._optimizer.zero_grad(set_to_none=True)
        self.steps += not is_replayed

    @torch.no_grad()
    def finish_gradients(self, norm: float | None = None) -> bool:
        """All of a step but the update itself. False if there is to be none, as each of its batches was passed over."""
        is_idle = self._is_idle
        self._prepare()
        if self._max_norm is not None:
            assert norm is not None, "clipping needs the whole model's norm"
            self._clip(self._max_norm / (norm + _NORM_EPSILON))
        self._prepared, self._skips = False, []
        return not is_idle

    @property
    def _is_idle(self) -> bool:
        return bool(self._skips) and all(self._skips)

    @torch.no_grad()
    def finish_round(self) -> None:
        """Let the rules finish, and then scale the round's change of the weights by the gain."""
        for rule in self._rules:
            rule.finish(self._parameters)
        while self._start:
            name, start = self._start.popitem()
            self._parameters[name].sub_(start).mul_(self._update_factor).add_(start)

    def _prepare(self) -> None:
        """Turn the sum of the batches' gradients into the gradient that is clipped by norm, once per step."""
        if self._prepared or self.leaves_gradients_alone or self._is_idle:
            return
        self._prepared = True
        for parameter in self._parameters.values():
            if parameter.grad is not None:
                # A new tensor, even for a divisor of 1: autograd can give a parameter the very memory of a gradient
                # that is crossing the cut, and what follows works in place.
                parameter.grad = parameter.grad / self._accumulate
        for rule in self._rules:
            rule.apply(self._with_gradients())

    def _clip(self, factor: float) -> None:
        if factor >= 1:
            return
        for parameter in self._with_gradients().values():
            gradient_values(parameter).mul_(factor)

    def _with_gradients(self) -> dict[str, Parameter]:
        return {name: parameter for name, parameter in self._parameters.items() if parameter.grad is not None}


class PartOptimizers:
    """Makes the `PartOptimizer` of each part in each round."""

    def __init__(
        self, optimizers: Optimizers, code: Code | None = None, canonical: Mapping[str, str] | None = None
    ) -> None:
        """`canonical` maps every name of the model's parameters to its first name, which differs if it is tied."""
        self._optimizers, self._train, self._code = optimizers, optimizers.train, code or Code(None)
        self._names: dict[str, list[str]] = {}
        if canonical is not None:
            check_groups(self._train, canonical)
            for name, first in canonical.items():
                self._names.setdefault(first, []).append(name)
        gradient_rules(self._train, self._code)  # A rule that cannot be loaded is refused before training.

    def make(
        self,
        parameters: Mapping[str, Parameter],
        round_number: int,
        update_factor: float = 1.0,
        rates: Sequence[Curve] = (),
        client: Client | None = None,
    ) -> PartOptimizer:
        """`parameters` are those that this part steps, each once, and they hold the round's first weights."""
        rules = gradient_rules(self._train, self._code) if parameters else []
        with torch.no_grad():
            for rule in rules:
                rule.bind(client or Client(""))
                rule.start(round_number, dict(parameters))
        return PartOptimizer(parameters, self.torch_optimizer(parameters), rules, self._train, update_factor, rates)

    def torch_optimizer(self, parameters: Mapping[str, Parameter]) -> Optimizer | None:
        named = [(self._names.get(name, [name]), parameter) for name, parameter in parameters.items()]
        return self._optimizers.make_grouped(named)


def parameter_names(slots: Slots) -> dict[str, str]:
    """Every name of every parameter, to its first name."""
    parameters = set(slots.parameters)
    return {name: first for name, first in slots.canonical.items() if first in parameters}


def extra_bytes(train: TrainSettings, trained_bytes: int, saved_bytes: int) -> int:
    """What these settings add to a layer that has such trained parameters and saves such activations for backward.

    Without them it holds its weights, its optimizer's state, and the larger of its gradients and saved activations.
    Clipping adds nothing that lasts, and a client's state is counted round by round.
    """
    global_weights_bytes = trained_bytes * (bool(train.proximal_mu) + train.balance)
    # Gradients now outlast the batch, so they are held beside the next one's activations.
    overlap_bytes = min(trained_bytes, saved_bytes) if train.accumulate > 1 else 0
    return global_weights_bytes + overlap_bytes + round(group_state_copies(train) * trained_bytes)
