"""What one plan says about the whole run: the rounds after it, and whom a deadline would drop."""

from collections import defaultdict

from splitrt._algorithm.plan import RoundPlan
from splitrt._planning.calibration.forecaster import costs_of
from splitrt._planning.calibration.progress import predicted_timeline
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.predict import predict
from splitrt._types.profiles import FleetProfile


def repeated_ms(fleet: FleetProfile, plan: RoundPlan) -> float:
    """The plan's time once its devices hold their frozen weights, which travel only once."""
    frozen = {index for index, layer in enumerate(fleet.layers) if layer.frozen_bytes}
    needed: dict[str, set[int]] = defaultdict(set)
    for client, choice in plan.choices.items():
        for index in frozen:
            needed[choice.helper if index in range(*choice.cuts) else client].add(index)
    if all(layers.issubset(plan.held.get(device, ())) for device, layers in needed.items()):
        return plan.predicted_ms
    return predict(Costs(costs_of(fleet, plan).fleet, needed), plan.choices, plan.dispatch).round_ms


def deliveries_ms(fleet: FleetProfile, plan: RoundPlan) -> dict[str, float]:
    """When each client's update is predicted to arrive, which is what a deadline is held against."""
    spans, factor = predicted_timeline(fleet, plan)
    return {span.client: factor * span.end_ms for span in spans if span.kind == "update" and span.client}
