"""Plans that the user has made: an order of tasks, or a whole `plan.file`."""

from collections.abc import Mapping

from msgspec.structs import replace

from splitrt._algorithm.dispatch import Order
from splitrt._algorithm.operations import Algorithm
from splitrt._algorithm.order_check import check_orders
from splitrt._algorithm.plan import Choices, ClientPlan, with_helpers
from splitrt._errors import NoPlanError
from splitrt._job.plan_file import PlanFile
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.exact_codecs import more_exact_codecs
from splitrt._planning.round.feasibility import searched_codecs, unsplit_choice, why_illegal, why_overfull
from splitrt._planning.round.improvement import Candidate, improve, other_orders
from splitrt._planning.round.predict import dispatch_by
from splitrt._planning.round.uncontended import crowded_ms


def in_given_order(costs: Costs, choices: Choices, orders: Mapping[str, Order]) -> Candidate:
    """InputError says why the helpers could not follow these orders."""
    assignment = {client: choice.helper for client, choice in with_helpers(choices).items()}
    batches = {client: workload.batches for client, workload in costs.workloads.items()}
    check_orders(orders, assignment, batches, Algorithm.of_round(costs.round), lockstep=costs.lockstep)
    dispatch = dispatch_by(costs, choices, "given")
    for helper, each in dispatch.items():
        each.given = orders.get(helper, [])
    return Candidate.of(costs, choices, dispatch)


def follow_file(costs: Costs, file: PlanFile, deadline_s: float) -> Candidate:
    """For those of the file's clients that are in this round. It has no codecs, so each gets its fastest."""
    choices = {client: _choice(costs, client, file) for client in costs.clients}
    if reason := why_overfull(costs, choices):
        raise NoPlanError(f"{reason} Move a client to another helper, or give that one more room.")
    best = improve(costs, Candidate.of(costs, choices), [more_exact_codecs] if costs.round.lossy else [], deadline_s)
    if file.orders is None or costs.round.order != "auto":
        return improve(costs, best, [other_orders], deadline_s)
    orders = {helper: [task for task in order if task[0] in choices] for helper, order in file.orders.items()}
    return in_given_order(costs, best.choices, orders)


def _choice(costs: Costs, client: str, file: PlanFile) -> ClientPlan:
    end = len(costs.fleet.layers)
    plain = ClientPlan(file.cuts[client] or (end, end), file.assignment[client] or "")
    if plain.is_unsplit:
        options = [unsplit_choice(costs, client) or plain]
    else:
        options = [replace(plain, codec=codec) for codec in searched_codecs(costs, client)]
    if plain.helper and plain.helper not in costs.helpers:
        raise NoPlanError(f"{client} is given {plain.helper}, which is not there. Start that helper.")
    if reason := why_illegal(costs, {client: options[0]}):
        raise NoPlanError(reason)
    return min(options, key=lambda choice: crowded_ms(costs, client, choice))
