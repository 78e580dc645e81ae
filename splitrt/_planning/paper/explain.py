"""Beside a batch's plan: what limits it, how the baselines do, and what one more helper would gain."""

from dataclasses import replace

import numpy as np

from splitrt._planning.budget import Budget
from splitrt._planning.explanation import Explanation, WhatIf, one_more_helper
from splitrt._planning.paper.baselines import all_baselines
from splitrt._planning.paper.bounds import quick_bound_ms
from splitrt._planning.paper.instance import BatchJob, Instance, JobMenu, from_fleet, from_problem
from splitrt._planning.paper.optimise import optimise
from splitrt._planning.paper.packing import pack
from splitrt._planning.paper.problem import Problem
from splitrt._planning.paper.schedule import Schedule, finish_ms, timeline
from splitrt._planning.plan import Plan
from splitrt._types.profiles import Cuts, FleetProfile
from splitrt._units import format_ms


def explain_batch(source: Problem | FleetProfile, plan: Plan, cuts: Cuts | None, time_limit_s: float) -> Explanation:
    budget = Budget(time_limit_s)
    instance = from_fleet(source, cuts) if isinstance(source, FleetProfile) else from_problem(source)
    schedule = as_schedule(instance, plan)
    fitting = np.array([job.helper for job in schedule.jobs])
    baselines = {
        each.planner + (" (stopped early)" if each.timed_out else ""): each.schedule.makespan_ms
        for each in all_baselines(pack(instance.at(schedule.jobs)), budget.share(0.4), fitting)
        if each.planner != plan.planner
    }
    if plan.planner not in ("auto", "exact"):
        # Otherwise the extra helper would get the credit for the better planner.
        schedule_by_auto, _ = optimise(instance, "auto", schedule, plan.lower_bound, budget.share(0.5))
        baselines["auto"] = schedule_by_auto.makespan_ms
    else:
        schedule_by_auto = schedule
    model = _fastest_helper(instance)
    larger = _with_twin(instance, model)
    start = schedule_by_auto._replace(orders=[*schedule_by_auto.orders, []])
    better, _ = optimise(larger, "auto", start, quick_bound_ms(larger), budget)
    change = one_more_helper(instance.helpers[model]) + (", with auto" if "auto" in baselines else "")
    what_if = WhatIf.of(change, schedule_by_auto.makespan_ms, better.makespan_ms)
    return Explanation(_bottleneck(source, instance, schedule), baselines, [what_if])


def as_schedule(instance: Instance, plan: Plan) -> Schedule:
    clients = {name: index for index, name in enumerate(instance.clients)}
    places = {cuts: index for index, cuts in enumerate(instance.cuts or ())}
    jobs = []
    for name, client in clients.items():
        menu = instance.menu(client)
        cuts, helper = (plan.cuts or {}).get(name), plan.assignment[name]
        assert helper is not None, "only the plan of a round has unsplit clients"
        option = int(menu.cuts.searchsorted(places[cuts])) if cuts and places else 0
        jobs.append(menu.job(instance.helpers.index(helper), option))
    orders = [[clients[task.client] for task in plan.schedule[helper]] for helper in instance.helpers]
    return Schedule(jobs, orders, plan.makespan)


def _fastest_helper(instance: Instance) -> int:
    """Among those that can serve most clients."""
    load = pack(instance).load
    return int(np.lexsort((np.where(np.isinf(load), 0.0, load).sum(axis=0), np.isinf(load).sum(axis=0)))[0])


def _with_twin(instance: Instance, helper: int) -> Instance:
    rows = [*range(len(instance.helpers)), helper]

    def menu(client: int) -> JobMenu:
        old = instance.menu(client)
        return JobMenu(
            client, old.t1[rows], old.t2[rows], old.t3[rows], old.t4[rows], old.t5[rows], old.memory, old.cuts
        )

    helpers = [instance.helpers[row] for row in rows]
    return replace(instance, helpers=helpers, capacity=instance.capacity[rows], slots=instance.slots[rows], menu=menu)


def _bottleneck(source: Problem | FleetProfile, instance: Instance, schedule: Schedule) -> str:
    """The slowest client's own chain or the last helper's work, whichever fills more of the makespan.

    A round's bottleneck is read off its critical path. A batch has none, as its tasks include their transfers.
    """
    order = max(schedule.orders, key=lambda order: (finish_ms(schedule.jobs, order), len(order)))
    slots = list(timeline(schedule.jobs, order))
    work_ms = sum(slot.end_ms - slot.start_ms for slot in slots)
    job = max(schedule.jobs, key=lambda job: job.chain_ms)
    ends_ms = slots[0].start_ms + slots[-1].job.t5
    # Free cuts stretch fast clients' chains up to the makespan on purpose, so only a client's shortest chain counts.
    if instance.has_options:
        job = max(schedule.jobs, key=lambda job: instance.menu(job.client).chain_ms.min())
    if work_ms + ends_ms > job.chain_ms and len(order) > 2:
        return (
            f"Helper {instance.helpers[slots[0].job.helper]} limits it: its {len(order) // 2} clients keep it busy "
            f"for {format_ms(work_ms)} of the {format_ms(schedule.makespan_ms)}."
        )
    name, helper = instance.clients[job.client], instance.helpers[job.helper]
    parts = {f"Client {name}": job.t1 + job.t3 + job.t5, f"Helper {helper}": job.t2 + job.t4}
    if isinstance(source, FleetProfile) and instance.cuts:
        computing_ms = _computing_ms(source, job, instance.cuts[job.cuts])
        parts[f"The link of {name}"] = parts[f"Client {name}"] - computing_ms
        parts[f"Client {name}"] = computing_ms
    culprit = max(parts, key=parts.__getitem__)
    return (
        f"{culprit} limits it: the batch of {name} takes {format_ms(job.chain_ms)} even without waiting, "
        f"{format_ms(parts[culprit])} of it there."
    )


def _computing_ms(fleet: FleetProfile, job: BatchJob, cuts: Cuts) -> float:
    client = fleet.clients[job.client]
    return sum(
        ms or 0.0 for times in (client.forward_ms, client.backward_ms) for ms in times[: cuts[0]] + times[cuts[1] :]
    )
