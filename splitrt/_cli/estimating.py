"""Taking a job as far as its first plan, and saying what that forecasts."""

import shutil
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from splitrt._cli.display import Display
from splitrt._cli.text import say
from splitrt._errors import NoPlanError, RunError
from splitrt._job.settings import Job
from splitrt._runs.folder import RunFolder
from splitrt._table import text_table
from splitrt._transport.addresses import Address
from splitrt._units import format_ms

if TYPE_CHECKING:
    from splitrt._coordinator.plans.estimate import RunEstimate

#: The search for what would help gets this long.
_ADVICE_S = 4.0
#: A smaller gain is within what the planner's search varies by.
_LEAST_GAIN = 0.005


class _EstimateDisplay(Display):
    """Shows the run up to its first plan, and keeps the estimate."""

    trains = False

    def __init__(self, job: Job, *, quiet: bool) -> None:
        super().__init__(job, stderr=quiet)
        self.estimate: RunEstimate | None = None

    def listening(self, folder: RunFolder, addresses: list[Address]) -> None:
        self.note("Profiling the fleet. Nothing will be trained.")

    def estimated(self, estimate: "RunEstimate") -> None:
        self.estimate = estimate


def estimate_job(job: Job, device: str, hosts: Path | None, keys: Path | None, *, quiet: bool) -> "RunEstimate":
    """If `quiet`, the progress goes to stderr. The run's folder is kept only after an error that points at its logs."""
    folder = Path(tempfile.mkdtemp(prefix="splitrt-estimate-"))
    display, keep = _EstimateDisplay(job, quiet=quiet), False
    try:
        with display:
            if hosts:
                from splitrt._launch.hosts import load_hosts
                from splitrt._launch.preflight import check_before_torch
                from splitrt._launch.remote import launch

                check_before_torch(job, None, clients_are_here=False)
                launch(job, load_hosts(hosts, job), folder, display, resume=False, install=False, keys=keys)
            elif keys:
                from splitrt._launch.fleet import run_on_fleet

                run_on_fleet(job, folder, display, keys)
            else:
                from splitrt._launch.local import run_locally

                run_locally(job, folder, display, device=device)
    except Exception as error:
        keep = str(folder) in str(error)
        raise
    finally:
        if not keep:
            shutil.rmtree(folder, ignore_errors=True)
    if display.estimate is None:
        raise RunError("The run was stopped before it had a plan.")
    if not display.estimate.planned.plans:
        raise NoPlanError(f"No client can be planned for: {'; '.join(display.estimate.planned.unplaced.values())}.")
    return display.estimate


def figures_of(job: Job, estimate: "RunEstimate") -> dict[str, Any]:
    """What `--json` prints."""
    from splitrt._planning.calibration.forecaster import costs_of
    from splitrt._planning.round.critical_path import bottleneck
    from splitrt._planning.round.explain import what_would_help, whole_timeline

    planned = estimate.planned
    assert planned.corrected
    longest = max(planned.plans, key=lambda plan: plan.predicted_ms)
    fleet = costs_of(planned.corrected, longest).fleet
    total_ms, total = estimate.total()
    return {
        "rounds": estimate.rounds,
        "may_stop_early": job.train.stop_at is not None or job.train.patience is not None,
        "emulated": job.emulated,
        "sampled": estimate.sampled,
        "predicted_ms": planned.predicted_ms,
        "predicted_low_ms": planned.interval.low_ms,
        "predicted_high_ms": planned.interval.high_ms,
        "later_round_ms": estimate.later_round_ms,
        "evaluation_ms": estimate.evaluation_ms,
        "run_ms": total_ms,
        "run_low_ms": total.low_ms,
        "run_high_ms": total.high_ms,
        "bottleneck": bottleneck(whole_timeline(fleet, longest), fleet),
        # A change to one wave of several says little about the round.
        "what_ifs": msgspec.to_builtins(what_would_help(fleet, longest, _ADVICE_S)) if len(planned.plans) == 1 else [],
        "warnings": estimate.warnings,
    }


def print_figures(figures: dict[str, Any]) -> None:
    def between(prefix: str) -> str:
        return f"{format_ms(figures[f'{prefix}_low_ms'])} to {format_ms(figures[f'{prefix}_high_ms'])}"

    rounds = figures["rounds"]
    rows = [["Round 1", format_ms(figures["predicted_ms"]), between("predicted")]]
    if rounds > 1:
        rows.append(["Each later round", format_ms(figures["later_round_ms"])])
    if figures["evaluation_ms"]:
        rows.append(["Testing, after each round", format_ms(figures["evaluation_ms"])])
    rows.append([f"The run of {rounds} round{'s' * (rounds != 1)}", format_ms(figures["run_ms"]), between("run")])
    say("", text_table(["", "Predicted", "90% interval"], rows))
    remarks = {
        "emulated": "The devices' speeds and links were emulated.",
        "sampled": "Only the first round's sample of clients was profiled, and it stands for every round.",
        "may_stop_early": "The run may stop earlier, by train.stop_at or train.patience.",
    }
    say("Starting up, planning, validating and saving are not counted.")
    say(*(remark for key, remark in remarks.items() if figures[key]), "", figures["bottleneck"])
    if helpful := [each for each in figures["what_ifs"] if each["gain"] >= _LEAST_GAIN]:
        rows = [[each["change"], format_ms(each["predicted_ms"]), f"{each['gain']:.0%}"] for each in helpful]
        say("", text_table(["What would help", "Round", "Gain"], rows))
    for warning in figures["warnings"]:
        say("", warning, style="yellow")
