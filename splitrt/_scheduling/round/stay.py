"""Whether last round's plan can stay, and whether it is worth looking for another."""

from splitrt._scheduling.cuts import CutTable, helper_bytes
from splitrt._scheduling.round.alone import alone
from splitrt._scheduling.round.costs import Costs
from splitrt._scheduling.round.network import helper_link
from splitrt._scheduling.round.options import Options, room_bytes
from splitrt._scheduling.round.ordering import retimed
from splitrt._scheduling.round.predict import dispatch_by
from splitrt._scheduling.round.search import Candidate
from splitrt._types.round_plan import Choices, RoundPlan

_DRIFT = 1.08


def kept(costs: Costs, previous: RoundPlan) -> Candidate | None:
    """The same plan with today's times, without the clients that have left; None if it no longer fits."""
    choices = previous.choices
    if not costs.clients.keys() <= choices.keys():
        return None
    choices = {client: choices[client] for client in costs.clients}
    rule = next(iter(previous.dispatch.values())).rule
    if not _fits(costs, choices) or (rule == "planned" and not costs.lockstep):
        return None
    dispatch = dispatch_by(costs, choices, rule)
    if rule == "planned":
        for helper, each in dispatch.items():
            order = [(task.client, task.task) for task in previous.dispatch[helper].order if task.client in choices]
            each.order = retimed(costs, choices, each, order)
    return Candidate.of(costs, choices, dispatch)


def _fits(costs: Costs, choices: Choices) -> bool:
    fleet = costs.fleet
    table = CutTable(fleet)
    indices = {cuts: index for index, cuts in enumerate(table.cuts)}
    for client, (cuts, codec, helper) in choices.items():
        profile = costs.clients[client]
        if helper not in costs.helpers or helper_link(profile, helper) is None or codec not in costs.codecs:
            return False
        if indices.get(cuts, -1) not in table.legal(profile) or not costs.can_serve(helper, *cuts):
            return False
    for host in fleet.helpers:
        demands = [helper_bytes(fleet, choice.cuts) for choice in choices.values() if choice.helper == host.name]
        too_many = host.max_clients is not None and len(demands) > host.max_clients
        if demands and (too_many or sum(demands) > room_bytes(fleet, host)):
            return False
    return True


def figures(costs: Costs, options: dict[str, Options], choices: Choices) -> dict[str, list[float]]:
    """Each client's time alone, its load and the best that it could do; each helper's speed and room."""
    found = {}
    for client, choice in choices.items():
        times = alone(costs, client, choice.helper, costs.route(client, choice))
        found[client] = [float(ms) for ms in (times.round_ms, times.load_ms, options[client].alone_ms.min())]
    most_bytes = sum(float(each.memory_bytes.max()) for each in options.values())
    for name, helper in costs.helpers.items():
        model_ms = sum(ms or 0.0 for ms in (*helper.forward_ms, *helper.backward_ms))
        found[name] = [model_ms, min(helper.memory_bytes, most_bytes), helper.max_clients or 0]
    return found


def has_drifted(then: dict[str, list[float]], now: dict[str, list[float]]) -> bool:
    if then.keys() != now.keys():
        return True
    pairs = (pair for device in now for pair in zip(then[device], now[device], strict=True))
    return any(max(pair) > min(pair) * _DRIFT for pair in pairs)
