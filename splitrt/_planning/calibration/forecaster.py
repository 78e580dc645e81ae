"""All that a run learns about its own times: corrected profiles, intervals, and whether a new plan is worth it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from msgspec.structs import replace

from splitrt._algorithm.plan import Choices, ClientPlan, RoundPlan
from splitrt._planning.calibration.interval import Interval, PastErrors, Uncertainty, profile_error
from splitrt._planning.calibration.learner import Learner
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.improvement import Candidate
from splitrt._planning.round.simulation import RoundTime
from splitrt._types.profiles import FleetProfile
from splitrt._types.spans import Span


class Forecast(NamedTuple):
    """The intervals around a plan's predictions, and what they were made from."""

    round: Interval
    #: None at free pace.
    batch: Interval | None
    uncertainty: Uncertainty


class _Rival(NamedTuple):
    """A plan that was predicted to beat the one in use."""

    predicted_ms: float
    uncertainty: Uncertainty
    to_beat_ms: float


def costs_of(fleet: FleetProfile, plan: RoundPlan) -> Costs:
    """Of the fleet's clients, only those that the plan is for."""
    return Costs(replace(fleet, clients=[client for client in fleet.clients if client.name in plan.cuts]), plan.held)


class Forecaster:
    """A `Learner` corrects what the cost model is given. This adds how far its predictions can be trusted."""

    def __init__(self) -> None:
        self._learner = Learner()
        self._round_errors, self._batch_errors = PastErrors(), PastErrors()
        self._tried: set[tuple[str, ClientPlan]] = set()
        self._held_back: _Rival | None = None

    def adjust(self, profiled: FleetProfile) -> FleetProfile:
        """The fleet as the next round is expected to find it."""
        return self._learner.adjust(profiled)

    def forecast(self, fleet: FleetProfile, plan: RoundPlan) -> Forecast:
        """`fleet` is the adjusted one, from which the plan was made."""
        choices, batch_ms = plan.choices, plan.batch_predicted_ms
        uncertainty = Uncertainty(profile_error(costs_of(fleet, plan), choices, plan.dispatch), self._untried(choices))
        batch = None if batch_ms is None else self._batch_errors.interval(batch_ms, uncertainty)
        return Forecast(self._round_errors.interval(plan.predicted_ms, uncertainty), batch, uncertainty)

    def observe(
        self, profiled: FleetProfile, plan: RoundPlan, forecast: Forecast, spans: Sequence[Span], measured: RoundTime
    ) -> None:
        """Learn from a round that followed this one plan."""
        self._learner.observe(profiled, plan, spans)
        self._round_errors.add(plan.predicted_ms, measured.round_ms, forecast.uncertainty)
        if plan.batch_predicted_ms and measured.batch_ms:
            self._batch_errors.add(plan.batch_predicted_ms, measured.batch_ms, forecast.uncertainty)
        self._tried |= plan.choices.items()

    def forget(self, device: str) -> None:
        """For a device that has left or has been profiled again."""
        self._learner.forget(device)
        self._tried = {(client, choice) for client, choice in self._tried if device not in (client, choice.helper)}

    def gain_stands_out(self, costs: Costs, old: Candidate, new: Candidate) -> bool:
        """Whether even the upper end of the new plan's interval beats the old plan's prediction."""
        uncertainty = Uncertainty(profile_error(costs, new.choices, new.dispatch), self._untried(new.choices))
        rival = _Rival(new.round_ms, uncertainty, old.round_ms)
        self._held_back = None if self._wins(rival) else rival
        return self._held_back is None

    def reconsidered(self, previous: RoundPlan | None) -> RoundPlan | None:
        """The last plan; marked for a new search if the intervals have narrowed enough for a gain that was let go."""
        if previous and self._held_back and self._wins(self._held_back):
            self._held_back = None
            return replace(previous, searched_at={})
        return previous

    def _wins(self, rival: _Rival) -> bool:
        return self._round_errors.interval(rival.predicted_ms, rival.uncertainty).high_ms < rival.to_beat_ms

    def _untried(self, choices: Choices) -> float:
        # The clients' errors are independent, so it is their squares that add up.
        return math.sqrt(len(choices.items() - self._tried) / len(choices))
