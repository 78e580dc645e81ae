"""`splitrt plan`: a problem file or a fleet file, planned offline."""

import json
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import msgspec
import typer

from splitrt._algorithm.dispatch import OrderSetting
from splitrt._cli.options import parse_cuts
from splitrt._cli.text import further_steps, say
from splitrt._errors import InputError
from splitrt._job.settings import PLANNERS
from splitrt._planning.plan import Plan
from splitrt._table import text_table
from splitrt._units import format_ms
from splitrt.planners import Planner

if TYPE_CHECKING:
    from rich.table import Table

    from splitrt._planning.explanation import Explanation

#: With more clients, only the helpers are listed.
_MOST_ROWS = 30
#: The share of the time limit that the comparisons take on top of it.
_EXPLAINING_SHARE = 0.25
_PLANNER_HELP = f"One of {', '.join(PLANNERS)}, or your own as file.py:Class."
_ORDER_HELP = "Hold every helper to fcfs or algorithm-1, whatever the planner."


def plan(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A problem file or a fleet file.")],
    planner: Annotated[str, typer.Option(metavar="NAME", help=_PLANNER_HELP)] = "auto",
    time_limit: Annotated[float, typer.Option(metavar="SECONDS", help="The most that planning may take.")] = 10.0,
    cuts: Annotated[str | None, typer.Option(metavar="A,B", help="Hold every client to these cuts.")] = None,
    order: Annotated[str, typer.Option(metavar="RULE", help=_ORDER_HELP)] = "auto",
    as_json: Annotated[bool, typer.Option("--json", help="Print the whole plan as JSON, and nothing else.")] = False,
    html: Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw the schedule, as one web page.")] = None,
) -> None:
    """Choose cuts, helpers and the order of tasks, without training."""
    from splitrt._planning.read import read_input

    source, pinned = read_input(file), None if cuts is None else parse_cuts(cuts)
    if html and html.exists() and html.samefile(file):
        raise InputError(f"--html would overwrite {file}. Give another name, such as plan.html.")
    if not as_json or sys.stderr.isatty():
        say(f"Planning {file} for up to {time_limit:g} s.", err=True)

    from splitrt._planning.offline import OfflinePlanning
    from splitrt._planning.solvers import what_auto_lacks

    planning = OfflinePlanning(source, _planner(planner), time_limit, pinned, cast(OrderSetting, order))
    if planner == "auto" and not planning.plan.optimal and (lack := what_auto_lacks()):
        say(lack, err=True)
    if html:
        from splitrt._report.schedule import write_schedule

        write_schedule(html, file.name, source, planning, pinned)
    if as_json:
        typer.echo(json.dumps(msgspec.to_builtins(planning.plan)))
        return
    say(_headline(planning.plan, "Round" if planning.round else "Makespan"))
    say(*further_steps(planning.plan.sequential, planning.plan.replay), "", _helpers(planning.plan), "")
    if len(planning.plan.assignment) <= _MOST_ROWS:
        say(_clients(planning.plan, planning.round.codecs if planning.round else None))
    else:
        say("--json lists every client and task.")
    explanation = planning.explain(_EXPLAINING_SHARE * time_limit)
    say("", explanation.bottleneck, "", _comparison(planning.plan, explanation))


def _planner(name: str) -> str | Planner:
    from splitrt._job.code import Code
    from splitrt._job.extensions import is_own, load_extension

    if not is_own(name):
        return name
    return load_extension(name, Planner, "--planner", Code(Path.cwd(), trusted=True))


def _headline(plan: Plan, what: str) -> str:
    if plan.optimal:
        quality = "proven optimal"
    elif plan.sequential or plan.replay:
        quality = f"lower bound {format_ms(plan.lower_bound)} without its further steps"
    else:
        above = f"at most {plan.makespan / plan.lower_bound - 1:.2%} above the optimum, " if plan.lower_bound else ""
        quality = f"{above}lower bound {format_ms(plan.lower_bound)}"
    ending = ", stopped by the time limit" if plan.timed_out else ""
    return f"{what} {format_ms(plan.makespan)}: {quality}.\nPlanned by {plan.planner} in {plan.seconds:.2f} s{ending}."


def _helpers(plan: Plan) -> "Table":
    rows = []
    for name, tasks in plan.schedule.items():
        busy_ms = free_ms = 0.0
        for task in tasks:  # Tasks overlap in micro-batches, and on several workers.
            busy_ms, free_ms = busy_ms + max(0.0, task.end - max(task.start, free_ms)), max(task.end, free_ms)
        clients = sum(helper == name for helper in plan.assignment.values())
        rows.append([name, str(clients), format_ms(busy_ms), f"{busy_ms / (plan.makespan or 1):.0%}"])
    return text_table(["Helper", "Clients", "Busy", "Share"], rows, text_columns=1)


def _clients(plan: Plan, codecs: dict[str, str] | None) -> "Table":
    helpers = {name: helper or "-" for name, helper in plan.assignment.items()}
    columns = {"Client": {name: name for name in plan.assignment}, "Helper": helpers}
    if plan.cuts:
        columns["Cuts"] = {name: f"{cuts[0]}, {cuts[1]}" if cuts else "unsplit" for name, cuts in plan.cuts.items()}
    if codecs:
        columns["Codec"] = codecs
    return text_table(
        list(columns), [[column.get(name, "") for column in columns.values()] for name in plan.assignment]
    )


def _comparison(plan: Plan, explanation: "Explanation") -> "Table":
    remark = ", at these cuts" if plan.cuts else ""
    if None in plan.assignment.values():
        remark = ", with every client split"
    times_ms = {name + ("" if name == "auto" else remark): ms for name, ms in explanation.baselines_ms.items()}
    times_ms |= {each.change: each.predicted_ms for each in explanation.what_ifs}
    rows = [
        [name, format_ms(ms), f"{round(ms / plan.makespan - 1, 3) + 0.0:+.1%}" if plan.makespan else ""]
        for name, ms in times_ms.items()
    ]
    own = ["This plan", format_ms(plan.makespan), ""]
    return text_table(["Compared with", "Time", "Change"], [own, *rows], text_columns=1)
