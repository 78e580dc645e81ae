"""`plan.file`: a plan as `splitrt plan --json` prints it, checked against the job as far as that needs no fleet."""

from collections.abc import Iterator
from pathlib import Path
from typing import Annotated, Any, NamedTuple, TypeVar

from msgspec import Meta, Struct
from msgspec.structs import replace

from splitrt._algorithm.dispatch import Order, Task
from splitrt._algorithm.order_check import check_orders
from splitrt._errors import InputError
from splitrt._files import read_json
from splitrt._job.combinations import Fact, settle
from splitrt._job.names import plain_name
from splitrt._job.settings import Cuts, Job
from splitrt._limits import MOST_REPLAY
from splitrt._schema import convert
from splitrt._words import closest, did_you_mean

T = TypeVar("T")


class _Task(Struct):
    client: str
    task: Task


class _Written(Struct):
    """Other keys, such as the times, are passed over."""

    assignment: dict[str, str | None]
    cuts: dict[str, Cuts | None] | Cuts | None = None
    #: Each is converted by itself, so that an error can name the helper.
    schedule: dict[str, Any] | None = None
    sequential: bool = False
    replay: Annotated[int, Meta(ge=0, le=MOST_REPLAY)] = 0


class PlanFile(NamedTuple):
    """It has all of the job's clients. An unsplit one has None for its cuts and its helper."""

    #: What stands in the place of a planner's name.
    title: str
    cuts: dict[str, Cuts | None]
    assignment: dict[str, str | None]
    #: By helper. None leaves the order to splitrt.
    orders: dict[str, Order] | None
    #: The further steps of part-2 that it was planned with.
    sequential: bool = False
    replay: int = 0


def with_plan_file(job: Job) -> Job:
    """The job with its clients pinned to the file's cuts, so that they are measured on those layers."""
    if job.plan.file is None:
        return job
    file = read_plan_file(job)
    if file.orders is not None and job.plan.order == "auto":
        job = settle(job, {Fact.GIVEN_ORDER: "plan.file"})
    if file.sequential or file.replay:
        chosen = {key: getattr(file, key) for key in ("sequential", "replay") if getattr(job.train, key) == "auto"}
        job = replace(job, train=replace(job.train, **chosen))
    return replace(job, clients=[replace(client, cuts=file.cuts[client.name]) for client in job.clients])


def read_plan_file(job: Job) -> PlanFile:
    assert job.plan.file is not None
    path = job.folder / Path(job.plan.file).expanduser()
    raw, where = read_json(path), f"plan.file {path}"
    written = convert(raw, _Written, where)
    pinned = {each.name: each.cuts or (None if job.plan.cuts == "auto" else job.plan.cuts) for each in job.clients}
    cuts = dict.fromkeys(pinned, written.cuts) if isinstance(written.cuts, tuple) else _by_name(written.cuts or {})
    unsplit = {client: None for client, pair in cuts.items() if pair is None}
    assignment = unsplit | {
        name: plain_name(each) if each else None for name, each in _by_name(written.assignment).items()
    }
    orders = None
    # With further steps, a schedule only shows what the helpers' rules make of them.
    if written.schedule is not None and not (written.sequential or written.replay):
        orders = {helper: _order(helper, tasks, where) for helper, tasks in _by_name(written.schedule).items()}
    file = PlanFile(f"the file {path.name}", pinned | cuts, assignment, orders, written.sequential, written.replay)
    try:
        for fault in (*_misspelt(raw), *_faults(job, file, pinned)):
            raise InputError(fault)
        if orders is not None:
            split = {client: helper for client, helper in assignment.items() if helper}
            check_orders(orders, split, lockstep=job.train.pace == "lockstep" and job.plan.order == "auto")
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return file


def _order(helper: str, raw: Any, where: str) -> Order:
    tasks = convert(raw, list[_Task], where, prefix=f"schedule.{helper}")
    return [(plain_name(each.client), each.task) for each in tasks]


def _by_name(table: dict[str, T]) -> dict[str, T]:
    return {plain_name(name): value for name, value in table.items()}


def _misspelt(raw: dict[str, Any]) -> Iterator[str]:
    """A slip in an optional key would silently run another plan."""
    for key in raw:
        near = closest(key, [field for field in ("assignment", "cuts", "schedule") if field not in raw])
        if near or (key in ("order", "orders") and "schedule" not in raw):
            yield f"{key} is not a field. Did you mean {near or 'schedule'}?"


def _faults(job: Job, file: PlanFile, pinned: dict[str, Cuts | None]) -> Iterator[str]:
    helpers = [helper.name for helper in job.helpers]
    for name in (*file.assignment, *file.cuts):
        if name not in pinned:
            yield f"{name!r} is not among the job's clients.{did_you_mean(name, pinned) or ' Remove it.'}"
    for name in (*filter(None, file.assignment.values()), *(file.orders or ())):
        if name not in helpers:
            fix = did_you_mean(name, helpers) or f" Those are {', '.join(helpers)}."
            yield f"{name!r} is not among the job's helpers.{fix}"
    for client in job.clients:
        name, cuts, helper = client.name, file.cuts[client.name], file.assignment.get(client.name)
        if name not in file.assignment:
            yield f"assignment lacks {name}. Give every client of the job a helper."
        elif helper and not cuts:
            yield f"cuts lacks a pair for {name}. Add it, or pin its cuts in the job."
        elif pinned[name] not in (None, cuts):
            yield f"the job pins other cuts for {name}. Remove plan.cuts and the client's own cuts from the job."
        elif cuts and not helper:
            yield f"{name} has cuts and no helper. Give it one, or make both null to train it unsplit."
        elif not (helper or job.plan.unsplit):
            yield f"{name} has no helper. Give it one, or set plan.unsplit = true."
        elif cuts and not 1 <= cuts[0] < cuts[1]:
            yield f"the cuts of {name}, {list(cuts)}, leave a part empty. Cuts [a, b] need 1 <= a < b."
        elif helper and client.helpers is not None and helper not in client.helpers:
            yield f"{name} is given {helper}, which is not among its helpers in the job. Change either."
