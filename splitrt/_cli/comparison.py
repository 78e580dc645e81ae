"""`splitrt compare JOB`: its round times by several methods, which run in turn."""

from collections.abc import Sequence
from pathlib import Path

from splitrt._cli.sweep_display import SweepDisplay, trainer
from splitrt._job.combinations import PRESETS
from splitrt._job.grid import GridPoint, parse_seeds
from splitrt._job.load import load_job
from splitrt._launch.sweep import Sweep, check_points
from splitrt._planning.round.single_cuts import best_single_cuts
from splitrt._runs.places import choose_sweep_folder
from splitrt._types.profiles import Cuts, FleetProfile

_NOT_IN_THE_PAPER = ("plan.file", "plan.order", "plan.unsplit", "train.balance", "train.cpu_bfloat16", *PRESETS["fast"])
#: A preset gives way to the job's own settings, so those are removed.
AS_IN_THE_PAPER = (*(f"{setting}=" for setting in (*PRESETS["paper"], *_NOT_IN_THE_PAPER)), "train.preset=paper")

_AS_IT_IS = GridPoint("job", {"method": "the job as it is"}, [])
_INT8 = GridPoint("int8", {"method": "the job with int8"}, ["wire.codec=int8"])


def paper_settings(planner: str, cuts: Cuts | None) -> list[str]:
    """The paper's method with this planner, and the same cuts for every client. None keeps the job's own."""
    pinned = [f"plan.cuts={list(cuts)}", "clients.cuts="] if cuts else []
    return [*AS_IN_THE_PAPER, f"plan.planner={planner}", *pinned]


def best_cuts(fleet: FleetProfile) -> Cuts | None:
    """None if a client is pinned: it has measured only its own parts, so no other pair can be judged."""
    return None if any(client.allowed_cuts for client in fleet.clients) else best_single_cuts(fleet)


def compare_round_times(
    job_file: Path,
    settings: Sequence[str],
    cuts: Cuts | None,
    seeds: str | None,
    out: Path | None,
    resume: bool,
    figures: str | None,
    keys: Path | None,
) -> None:
    """The job as it is runs first, since the best pair of cuts is chosen by its profiles."""
    job = load_job(job_file, settings)

    def with_seeds(methods: Sequence[GridPoint]) -> list[GridPoint]:
        if seeds is None:
            return list(methods)
        return [method.with_seed(seed) for seed in parse_seeds(seeds, job.train.seed) for method in methods]

    own = with_seeds([_AS_IT_IS] if job.wire.codec == "int8" else [_AS_IT_IS, _INT8])
    for point in (*own, *_paper_methods(cuts, None)):
        check_points(job_file, settings, [point])
    count = len(own + with_seeds(_paper_methods(None, cuts)))
    with (
        Sweep(choose_sweep_folder(job.file, out, resume, "comparison"), job_file, settings, resume=resume) as sweep,
        SweepDisplay(sweep, trainer(sweep, keys), count, figures) as display,
    ):
        display.schedule(own)
        display.train(own[0], is_needed=True)
        fleet = sweep.folder(own[0]).fleet()
        assert fleet
        paper = with_seeds(_paper_methods(cuts, best_cuts(fleet)))
        display.schedule([*paper, *own])
        for point in paper:
            display.train(point, may_find_no_plan=True)
        for point in own[1:]:
            display.train(point)


def _paper_methods(cuts: Cuts | None, best: Cuts | None) -> list[GridPoint]:
    """The first is the baseline: EquiD at `cuts`, or else at the best pair."""

    def method(planner: str, cuts: Cuts | None, remark: str = "") -> GridPoint:
        label, name = f"{planner} at the job's own cuts", planner
        if cuts:
            label, name = f"{planner} at {list(cuts)}{remark}", f"{planner}-{cuts[0]}-{cuts[1]}"
        return GridPoint(name, {"method": label}, paper_settings(planner, cuts))

    asked = [] if cuts in (None, best) else [method("equid", cuts)]
    return [*asked, method("equid", best, ", the best single pair"), method("balanced-greedy", cuts or best)]
