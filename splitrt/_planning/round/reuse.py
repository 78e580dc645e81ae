"""Whether last round's plan can stay, and whether it is worth looking for another."""

from msgspec.structs import replace

from splitrt._algorithm.plan import Choices, RoundPlan
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.feasibility import fits
from splitrt._planning.round.improvement import Candidate
from splitrt._planning.round.lockstep_order import retimed
from splitrt._planning.round.options import list_options
from splitrt._planning.round.predict import DEFAULT_RULE, dispatch_by
from splitrt._planning.round.uncontended import alone

#: A device has drifted once one of its figures has changed by this factor.
_DRIFT = 1.08
#: A thorough search takes a few seconds and gains a few percent, which a shorter round does not repay.
_SHORT_ROUND_MS = 60_000


def reuse_plan(costs: Costs, previous: RoundPlan) -> Candidate | None:
    """The same plan with today's times, without the clients that have left; None if it no longer fits.

    Like a search's, it has none of the further steps that `with_more_steps` adds.
    """
    choices = previous.choices
    if not costs.clients.keys() <= choices.keys():
        return None
    choices = {client: replace(choices[client], replay=0, kept_batches=0) for client in costs.clients}
    rule = next((each.rule for each in previous.dispatch.values() if each.rule != "sequential"), DEFAULT_RULE)
    if not fits(costs, choices) or rule == "given" or (rule == "planned" and not costs.lockstep):
        return None
    dispatch = dispatch_by(costs, choices, rule)
    if rule == "planned":
        for helper, each in dispatch.items():
            order = [task.client for task in previous.dispatch[helper].order if task.client in choices]
            each.order = retimed(costs, choices, each, order)
    return Candidate.of(costs, choices, dispatch)


def serves_one_short_round(costs: Costs, previous: RoundPlan | None) -> bool:
    """Clients have both come and gone since the last plan, as when they are sampled, so this one will not stay."""
    if previous is None or previous.predicted_ms > _SHORT_ROUND_MS:
        return False
    before, now = previous.cuts.keys(), costs.clients.keys()
    return bool(before - now and now - before)


def drift_figures(costs: Costs, choices: Choices) -> dict[str, list[float]]:
    """Each client's time alone, its load and the best that it could do; each helper's speed and room; the media."""
    found, options = {}, list_options(costs)
    for client, choice in choices.items():
        times, best_ms = alone(costs, client, choice), options[client].uncontended_ms.min()
        found[client] = [float(times.round_ms), float(times.helper_busy_ms), float(best_ms)]
    most_bytes = sum(float(each.memory_bytes.max()) for each in options.values())
    for name, helper in costs.helpers.items():
        model_ms = sum(ms or 0.0 for ms in (*helper.forward_ms, *helper.backward_ms))
        found[name] = [model_ms, min(helper.memory_bytes, most_bytes), helper.max_clients or 0]
    for medium in costs.fleet.networks:
        found[f"network {medium.name}"] = [medium.up_mbit or 0, medium.down_mbit or 0, len(medium.clients)]
    return found


def has_drifted(then: dict[str, list[float]], now: dict[str, list[float]]) -> bool:
    """Both have the same devices."""
    pairs = (pair for device in now for pair in zip(then[device], now[device], strict=True))
    return any(max(pair) > min(pair) * _DRIFT for pair in pairs)
