"""The page of `splitrt plan --html`."""

from collections.abc import Iterator
from pathlib import Path

from splitrt._files import readable, write_file
from splitrt._planning.offline import OfflinePlanning
from splitrt._planning.paper.explain import as_schedule
from splitrt._planning.paper.instance import from_fleet, from_problem
from splitrt._planning.paper.problem import Problem
from splitrt._planning.plan import Plan
from splitrt._planning.round.critical_path import bottleneck
from splitrt._report.document import document, packed
from splitrt._report.timeline import Side, predicted_side, timeline_of
from splitrt._types.profiles import Cuts, FleetProfile
from splitrt._types.spans import Span
from splitrt._version import __version__


def write_schedule(
    path: Path, name: str, source: Problem | FleetProfile, planning: OfflinePlanning, cuts: Cuts | None
) -> None:
    plan, planned = planning.plan, planning.round
    if planned:
        side = predicted_side([planned])
    else:
        side = Side("Predicted", plan.makespan, batch_spans(source, plan, cuts), complete=True, critical=[])
    data = {
        "name": readable(name),
        "version": __version__,
        "planner": plan.planner,
        "whole_round": planned is not None,
        "emulated": isinstance(source, FleetProfile) and source.emulated,
        "makespan_ms": plan.makespan,
        "lower_bound_ms": plan.lower_bound,
        "optimal": plan.optimal,
        "bottleneck": bottleneck(side.spans, source) if side.critical and isinstance(source, FleetProfile) else None,
        "layers": [layer.name for layer in source.layers] if isinstance(source, FleetProfile) else [],
        "clients": [(client, helper, (plan.cuts or {}).get(client)) for client, helper in plan.assignment.items()],
        "timeline": packed(timeline_of([side], plan.assignment)),
    }
    write_file(path, document(f"{readable(name)} · splitrt plan", ("devices", "plan"), data))


def batch_spans(source: Problem | FleetProfile, plan: Plan, cuts: Cuts | None) -> list[Span]:
    """All five tasks of one batch. As in the paper, a client's tasks include their transfers."""
    instance = from_fleet(source, cuts) if isinstance(source, FleetProfile) else from_problem(source)
    jobs = {instance.clients[job.client]: job for job in as_schedule(instance, plan).jobs}

    def spans() -> Iterator[Span]:
        for helper, tasks in plan.schedule.items():
            for task in tasks:
                client, job = task.client, jobs[task.client]
                yield Span(task.task, helper, task.start, task.end, client, 0)
                if task.task == "t2":
                    yield Span("t1", client, 0.0, float(job.t1), client, 0)
                    yield Span("t3", client, task.end, task.end + float(job.t3), client, 0)
                else:
                    yield Span("t5", client, task.end, task.end + float(job.t5), client, 0)

    return list(spans())
