"""The paper's planners, asked about one batch of a round whose cuts and codecs are settled."""

import time
from collections.abc import Mapping

from msgspec.structs import replace

from splitrt._algorithm.dispatch import Planned
from splitrt._algorithm.plan import Choices, with_helpers
from splitrt._errors import InputError
from splitrt._planning.cuts import frozen_bytes, helper_bytes, scratch_bytes
from splitrt._planning.paper.planner import plan_problem
from splitrt._planning.paper.problem import Problem, ProblemClient, ProblemHelper
from splitrt._planning.plan import BASELINE_RULES
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.improvement import ANY_GAIN, ANY_LOSS, NO_LOSS, Candidate, Rivals, in_every_order
from splitrt._planning.round.lockstep_order import plan_orders
from splitrt._planning.round.network import helper_link
from splitrt._planning.round.predict import dispatch_by

#: EquiD's integer program finds its answer early, and can then take minutes to prove it.
_BASELINE_S = 1.0


def time_left_s(deadline_s: float) -> float:
    """For a step that the plan cannot do without, so there is a little even after the deadline."""
    return max(0.02, deadline_s - time.monotonic())


def plan_baseline(costs: Costs, choices: Choices, planner: str, time_limit_s: float) -> Candidate:
    choices = {client: replace(choice, micro_batches=1) for client, choice in choices.items()}
    choices = _moved(choices, plan_problem(_problem(costs, choices), planner, time_limit_s).assignment)
    return Candidate.of(costs, choices, BASELINE_RULES[planner])


def baseline_helpers(costs: Costs, best: Candidate, deadline_s: float) -> Rivals:
    """The same cuts on the helpers that the paper's planners give them. ED-FCFS has EquiD's."""
    if len(costs.helpers) == 1 or not best.dispatch:
        return
    problem, tried = _problem(costs, best.choices), [best.choices]
    for planner in ("equid", "balanced-greedy", "approx5"):
        time_limit_s = min(_BASELINE_S, (deadline_s - time.monotonic()) / 3)
        if time_limit_s <= 0:
            return
        try:
            choices = _moved(best.choices, plan_problem(problem, planner, time_limit_s).assignment)
        except InputError:  # B-G can fail on a feasible problem, approx5 takes only some, and solvers are optional.
            continue
        if choices not in tried:
            tried.append(choices)
            yield from in_every_order(costs, Candidate.of(costs, choices, "algorithm1"), deadline_s, ANY_GAIN)


def fixed_order(costs: Costs, best: Candidate, deadline_s: float) -> Rivals:
    """In lockstep, `exact` gives each helper a fixed order, even where a rule is predicted to be faster."""
    if costs.lockstep and costs.round.order == "auto":
        yield Candidate.of(costs, best.choices, plan_orders(costs, best.choices, deadline_s)), ANY_LOSS


def exact_batch(costs: Costs, best: Candidate, deadline_s: float) -> Rivals:
    """The optimal assignment and order of one full batch."""
    if not best.dispatch:
        return
    plan = plan_problem(_problem(costs, best.choices, with_steps=True), "exact", time_left_s(deadline_s))
    choices = _moved(best.choices, plan.assignment)
    dispatch = dispatch_by(costs, choices, "planned" if costs.lockstep else "remaining")
    for helper, each in dispatch.items():
        if each.rule == "planned":
            each.order = [Planned(task.client, task.task, task.start) for task in plan.schedule[helper]]
    yield Candidate.of(costs, choices, dispatch), NO_LOSS


def _moved(choices: Choices, assignment: Mapping[str, str | None]) -> Choices:
    """Unsplit clients are in no problem, and stay as they are."""
    return {client: replace(choice, helper=assignment.get(client) or "") for client, choice in choices.items()}


def _problem(costs: Costs, choices: Choices, with_steps: bool = False) -> Problem:
    """The paper has one T1, T3 and T5 per client, so those are taken on the link to its present helper.

    `with_steps` counts the helper's optimizer step into T4, and out of the T5 that it overlaps.
    """
    fleet, split = costs.fleet, with_helpers(choices)
    frozen = frozen_bytes(fleet)
    frozen_layers = {name: {index for index in range(*each.cuts) if frozen[index]} for name, each in split.items()}
    clients = []
    for name, choice in split.items():
        timing = costs.timing(name, choice)
        chain = timing.chain()
        t5_ms = max(0.0, chain.t5_ms - with_steps * timing.helper_step_ms)
        demand_bytes = helper_bytes(costs.fleet_for(name), choice.cuts)
        demand_bytes -= sum(frozen[index] for index in frozen_layers[name])
        clients.append(ProblemClient(name, chain.t1_ms, chain.t3_ms, t5_ms, demand_bytes))
    helpers = []
    for profile in fleet.helpers:
        # The paper's demands add up, so the frozen weights are set aside first: those of all the clients if that
        # leaves room for the helper's present ones, and otherwise only theirs.
        present = [client for client in clients if split[client.name].helper == profile.name]
        free_bytes = profile.memory_bytes - scratch_bytes(fleet)
        held = set().union(*frozen_layers.values())
        if sum(frozen[index] for index in held) + sum(client.memory for client in present) > free_bytes:
            held = set().union(*(frozen_layers[client.name] for client in present))
        free_bytes = max(0.0, free_bytes - sum(frozen[index] for index in held))
        helpers.append(helper := ProblemHelper(profile.name, free_bytes, [], [], profile.max_clients))
        for name, choice in split.items():
            t2_ms = t4_ms = None
            is_linked = helper_link(costs.clients[name], helper.name) is not None
            if is_linked and frozen_layers[name] <= held and costs.can_serve(helper.name, *choice.cuts):
                there = costs.timing(name, replace(choice, helper=helper.name))
                t2_ms, t4_ms = there.tasks[1].total_ms(), there.tasks[3].total_ms() + with_steps * there.helper_step_ms
            helper.t2.append(t2_ms)
            helper.t4.append(t4_ms)
    return Problem(clients, helpers)
