"""The optional solvers: which planner needs which, and how to install those that are missing."""

import importlib.metadata
import importlib.util
import re
import shlex
import sys
from functools import cache

from splitrt._errors import InputError
from splitrt._job.extensions import name_of
from splitrt._job.settings import Job

#: As in the extras `equid` and `exact`. A solver that is older counts as missing.
#: OR-Tools 9.10 is for NumPy 1. The next four each pin an older protobuf, so installing one would break Flower.
REQUIREMENTS = {
    "highspy": "highspy>=1.16.1",
    "pulp": "pulp>=3.3.1",
    "ortools": "ortools>=9.10.4067,!=9.11.*,!=9.12.*,!=9.13.*,!=9.14.*",
}
_FOR_EQUID = ("highspy", "pulp")
_NEEDED_BY = {"equid": _FOR_EQUID, "ed-fcfs": _FOR_EQUID, "approx5": _FOR_EQUID, "exact": (*_FOR_EQUID, "ortools")}


def can_run(planner: str) -> bool:
    return not _missing(planner)


def install_command(planner: str) -> str:
    """For the Python that is running. A torch that was built for NumPy 1 breaks if pip upgrades NumPy."""
    pins = ["numpy<2"] if _release("numpy") < (2,) else []
    return shlex.join([sys.executable, "-m", "pip", "install", *_missing(planner), *pins])


def require_solvers(planner: str, user: str = "") -> None:
    """`user` is what runs the planner, which need not have been asked for by name."""
    if not can_run(planner):
        raise InputError(
            f"{user or f'The planner {planner}'} needs solvers that are not installed here. Run:\n"
            f"  {install_command(planner)}"
        )


def require_solvers_of(job: Job) -> None:
    planner = name_of(job.plan.planner)
    require_solvers(planner, "The paper's method (the planner equid)" if planner == "equid" else "")
    if job.plan.same_cuts and job.plan.cuts == "auto" and not any(client.cuts for client in job.clients):
        require_solvers("equid", "plan.same_cuts")


def what_auto_lacks() -> str | None:
    if can_run("exact"):
        return None
    left_out = "exact" if can_run("equid") else "exact, equid, ed-fcfs and approx5"
    return (
        f"The solvers of {left_out} are not installed. auto plans without them, but it proves fewer plans optimal, "
        f"and may miss a plan of theirs. To add them, run:\n  {install_command('exact')}"
    )


def _missing(planner: str) -> list[str]:
    return [REQUIREMENTS[name] for name in _NEEDED_BY.get(planner, ()) if not _is_usable(name)]


def _is_usable(name: str) -> bool:
    least = _numbers(REQUIREMENTS[name].partition(",")[0])
    try:
        return bool(importlib.util.find_spec(name)) and _release(name) >= least
    except ImportError:
        return False


@cache
def _release(name: str) -> tuple[int, ...]:
    return _numbers(importlib.metadata.version(name))


def _numbers(text: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", text)))
