"""Writes a run's report, trace, CSV files, problem file and TensorBoard scalars into its folder."""

import math
from pathlib import Path

import msgspec

from splitrt._errors import InputError, NoPlanError
from splitrt._files import write_file
from splitrt._job.settings import PLANNERS
from splitrt._planning.explanation import WhatIf
from splitrt._planning.round.explain import what_would_help
from splitrt._planning.round.planner import plan_round
from splitrt._report.analysis import sides_of
from splitrt._report.history import History, read_history
from splitrt._report.page import run_page
from splitrt._report.trace import trace_json
from splitrt._runs.folder import RunFolder
from splitrt._runs.measured_problem import measured_problem

#: Timelines are included until they hold this many spans: some 25 MB of the trace, and far less of the page.
_MOST_SPANS = 160_000
#: In a hurry: the spans to include, and the bytes of records to skim.
_HURRIED_SPANS, _HURRIED_BYTES = 20_000, 50e6
#: The search for what would help gets this share of the time that the rounds took, up to a limit.
_ADVICE_SHARE, _MOST_ADVICE_S = 0.04, 4.0


def write_report(folder: RunFolder, *, opened: int | None = None, hurry: bool = False) -> Path:
    """The page opens at round `opened`. In a `hurry` it reads less, and does not say what would help."""
    most_spans, most_bytes = (_HURRIED_SPANS, _HURRIED_BYTES) if hurry else (_MOST_SPANS, math.inf)
    history = read_history(folder, most_spans, opened, most_bytes)
    summary, page = history.summary, folder.path / "report.html"
    sides = {number: sides_of(record) for number, record in history.records.items()}
    write_file(folder.path / "trace.json", trace_json(sides, summary.emulated))
    advice = "Left out, to end the run promptly. Run splitrt report on its folder." if hurry else _advice(history)
    try:
        folder.update_exports(summary.rounds)
    finally:
        write_file(page, run_page(history, sides, advice, opened, folder.scalars.failure))
        _write_problem(history)
    return page


def _write_problem(history: History) -> None:
    """Of the last round, which the stored profiles are closest to."""
    folder, last = history.folder, len(history.summary.rounds)
    if not (history.fleet and last in history.digests):
        return
    if problem := measured_problem(history.records.get(last) or folder.record(last), history.fleet):
        write_file(folder.problem_file, msgspec.json.format(msgspec.json.encode(problem)) + b"\n")
    elif folder.problem_file.is_file():  # That of an earlier round, from before a resume.
        folder.problem_file.unlink()


def _advice(history: History) -> list[WhatIf] | str:
    fleet = history.fleet
    if fleet is None or not history.records:
        return "This needs a finished round and the fleet's profiles."
    limit_s = min(_MOST_ADVICE_S, _ADVICE_SHARE * sum(each.measured_ms for each in history.summary.rounds) / 1e3)
    plan = history.records[max(history.records)].plans[0]
    clients, helpers = {each.name for each in fleet.clients}, {each.name for each in fleet.helpers}
    try:
        # The profiles are those of the round begun last, which other devices may have taken part in.
        if set(plan.assignment) != clients or not helpers.issuperset(filter(None, plan.assignment.values())):
            # A report never runs the user's code.
            plan = plan_round(fleet, plan.planner if plan.planner in PLANNERS else "auto", limit_s / 4)
        return what_would_help(fleet, plan, limit_s)
    except NoPlanError as error:
        return f"This needs one plan for all the clients of the latest fleet. {error}"
    except InputError as error:
        return str(error)
