"""Which helpers serve several clients at once in a round, and which worker serves whom."""

from msgspec.structs import replace

from splitrt._algorithm.plan import Choices
from splitrt._planning.cuts import room_bytes, scratch_bytes
from splitrt._planning.plan import BASELINE_RULES
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.feasibility import needed_bytes
from splitrt._planning.round.improvement import WORKERS, Candidate
from splitrt._planning.round.predict import dispatch_by


def with_workers(planner: str, costs: Costs, best: Candidate) -> Candidate:
    """Workers on all helpers that can have them, less those on which one worker does as well."""
    # The paper's planners order single tasks, and so does a user who sets the order.
    if planner in BASELINE_RULES or costs.round.order != "auto" or any(each.given for each in best.dispatch.values()):
        return best
    shared = {helper: workers for helper in best.dispatch if (workers := _share_out(costs, best.choices, helper))}
    if not shared:
        return best
    single = best.dispatch
    if any(each.rule == "planned" for each in single.values()):  # Such an order is for one task at a time.
        single = dispatch_by(costs, best.choices)
    dispatch = {helper: replace(each, workers=shared.get(helper, {})) for helper, each in single.items()}
    found = Candidate.of(costs, best.choices, dispatch)
    # A round ends with its slowest helper, so adding them one by one would show no gain where two are equally slow.
    for helper in shared if len(shared) > 1 else ():
        fewer = Candidate.of(costs, best.choices, found.dispatch | {helper: single[helper]})
        found = fewer if fewer.round_ms <= found.round_ms else found
    return found if found.round_ms <= WORKERS.goal_ms(best.round_ms) else best


def _share_out(costs: Costs, choices: Choices, helper: str) -> dict[str, int]:
    """Each client's worker: the heaviest goes first, to the one with least to do. Empty if there can be only one."""
    profile = costs.helpers[helper]
    own = {client: choice for client, choice in choices.items() if choice.helper == helper}
    count = min(profile.concurrency.workers, len(own)) if profile.concurrency else 1
    if count < 2:
        return {}
    if needed_bytes(costs, own) + (count - 1) * scratch_bytes(costs.fleet) > room_bytes(costs.fleet, profile):
        return {}

    def load_ms(client: str) -> float:
        workload = costs.workloads[client]
        return float(costs.timing(client, own[client]).helper_ms(workload.batches, workload.shares))

    loads_ms, workers = [0.0] * count, {}
    for client in sorted(own, key=load_ms, reverse=True):
        workers[client] = loads_ms.index(min(loads_ms))
        loads_ms[workers[client]] += load_ms(client)
    return workers
