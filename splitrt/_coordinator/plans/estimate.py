"""A whole run's forecast, from its first plan."""

from typing import NamedTuple

from splitrt._coordinator.plans.round_planner import WavePlans
from splitrt._planning.calibration.interval import Interval
from splitrt._planning.calibration.outlook import deliveries_ms, repeated_ms
from splitrt._units import format_ms
from splitrt._words import some


class RunEstimate(NamedTuple):
    """What is known of a run when its first round is about to start."""

    planned: WavePlans
    rounds: int
    #: Testing one global model, as timed on the untrained one.
    evaluation_ms: float
    #: The round is planned for a sample of the clients.
    sampled: bool
    #: The deadline's warnings.
    warnings: list[str]

    @property
    def later_round_ms(self) -> float:
        fleet = self.planned.corrected
        # Other clients come with each sample, and need the frozen weights too.
        if self.sampled or fleet is None:
            return self.planned.predicted_ms
        return sum(repeated_ms(fleet, plan) for plan in self.planned.plans)

    def total(self) -> tuple[float, Interval]:
        """What the profiles get wrong, they get wrong in every round, so the interval does not narrow with more."""
        first_ms = self.planned.predicted_ms
        total_ms = first_ms + (self.rounds - 1) * self.later_round_ms + self.rounds * self.evaluation_ms
        low_ms, high_ms = (total_ms * end_ms / first_ms for end_ms in self.planned.interval)
        return total_ms, Interval(low_ms, high_ms)


def deadline_warnings(planned: WavePlans, deadline_s: float | None) -> list[str]:
    """Of clients that are predicted to miss the deadline, and of those for whom it lies within the interval."""
    if not (deadline_s and planned.plans and planned.corrected):
        return []
    due_ms = {client: ms for plan in planned.plans for client, ms in deliveries_ms(planned.corrected, plan).items()}
    margin = planned.interval.high_ms / planned.predicted_ms
    slowest_first = sorted(due_ms, key=due_ms.__getitem__, reverse=True)
    late = [client for client in slowest_first if due_ms[client] > deadline_s * 1e3]
    close = [client for client in slowest_first if due_ms[client] * margin > deadline_s * 1e3 and client not in late]
    warnings = []
    for clients, verb in ((late, "cannot meet"), (close, "may miss")):
        if clients:
            needs = some([f"{client} (predicted {format_ms(due_ms[client])})" for client in clients], 4)
            warnings.append(f"{needs} {verb} train.round_deadline_s = {deadline_s:g}.")
    if warnings:
        enough = format_ms(margin * due_ms[slowest_first[0]])
        warnings[-1] += f" A client that is late is left out of its round. A deadline of {enough} should do for all."
    return warnings
