"""Read a job file and check everything that can be checked without running the user's code."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from msgspec import Struct
from msgspec.structs import replace

from splitrt._errors import InputError
from splitrt._files import read_toml
from splitrt._job.devices import Table, read_devices
from splitrt._job.extensions import is_own, name_of
from splitrt._job.names import plain_name
from splitrt._job.overrides import apply_overrides
from splitrt._job.settings import (
    CODECS,
    PLANNERS,
    DataSettings,
    FleetSettings,
    Job,
    ModelSettings,
    PlanSettings,
    TrainSettings,
    WireSettings,
)
from splitrt._schema import convert, refuse_newer
from splitrt._words import did_you_mean

JOB_FORMAT = 1
DEMO_JOB = Path(__file__).resolve().parents[1] / "_demo" / "job.toml"
SECTIONS: dict[str, type[Struct]] = {
    "model": ModelSettings,
    "data": DataSettings,
    "train": TrainSettings,
    "plan": PlanSettings,
    "wire": WireSettings,
    "fleet": FleetSettings,
}


class _JobFile(Struct, forbid_unknown_fields=True):
    model: ModelSettings
    data: DataSettings
    train: TrainSettings
    plan: PlanSettings
    wire: WireSettings
    fleet: FleetSettings
    format: int = JOB_FORMAT
    clients: list[Table] = []
    helpers: list[Table] = []


def load_job(path: Path, overrides: Sequence[str] = ()) -> Job:
    raw = read_toml(path)
    refuse_newer(raw, JOB_FORMAT, path)
    member_changes = apply_overrides(raw, overrides)
    where = f"{path} with --set" if overrides else str(path)
    for problem in _misplaced(raw):
        raise InputError(f"{where}: {problem}")
    # Absent tables come last, so that a misspelt [modle] is reported before the lack of model.build.
    file = convert(raw | {name: {} for name in SECTIONS if name not in raw}, _JobFile, where)
    clients, helpers = read_devices(file.clients, file.helpers, member_changes, where)
    optimizer = file.train.optimizer
    job = Job(
        file=Path(path).absolute(),
        model=file.model,
        data=replace(file.data, classes=file.data.classes and [plain_name(name) for name in file.data.classes]),
        train=replace(
            file.train, optimizer=optimizer if "name" in optimizer else TrainSettings().optimizer | optimizer
        ),
        plan=file.plan,
        wire=file.wire,
        fleet=file.fleet,
        clients=clients,
        helpers=helpers,
    )
    for problem in _problems(job):
        raise InputError(f"{where}: {problem}")
    return job


def _misplaced(raw: Table) -> Iterator[str]:
    """Common mistakes for which a message about types or spelling would mislead."""
    for role in ("clients", "helpers"):
        if isinstance(raw.get(role), dict):
            yield f"[{role}] needs double brackets: write [[{role}]] above each entry."
    cuts = raw["plan"].get("cuts") if isinstance(raw.get("plan"), dict) else None
    if isinstance(cuts, str) and cuts != "auto":
        yield f'plan.cuts cannot be {cuts!r}. Write "auto", or [a, b] without quotes around it.'
    homes = {key: name for name, section in SECTIONS.items() for key in section.__struct_fields__}
    for key in raw:
        if key in homes:
            yield f"{key} is not a setting. Did you mean {homes[key]}.{key}?"
    for name, section in SECTIONS.items():
        for key in raw[name] if isinstance(raw.get(name), dict) else ():
            if key in section.__struct_fields__:
                continue
            if key in homes:
                yield f"{name}.{key} is not a setting. Did you mean {homes[key]}.{key}?"
            if key in ("lr", "learning_rate"):
                yield f"{name}.{key} is not a setting. Did you mean train.optimizer.lr?"


def _problems(job: Job) -> Iterator[str]:
    references = {
        "model.build": job.model.build,
        "model.blocks": job.model.blocks,
        "data.load": job.data.load,
        "data.test": job.data.test,
        "data.validate": job.data.validate,
        "data.collate": job.data.collate,
        "train.step": job.train.step,
        "train.loss": job.train.loss,
        "train.metric": job.train.metric,
    } | {f"train.metrics.{name}": reference for name, reference in job.train.metrics.items()}
    for setting, named, choices in (
        ("plan.planner", job.plan.planner, PLANNERS),
        ("wire.codec", job.wire.codec, CODECS),
    ):
        if not is_own(named) and named not in choices:
            yield (
                f'{setting} cannot be "{name_of(named)}".{did_you_mean(name_of(named), choices)} '
                f'The choices are {", ".join(choices)}, or a class of your own as "file.py:Class".'
            )
    for setting, reference in references.items():
        if reference is not None and not all(reference.partition(":")):
            yield f'{setting} = {reference!r} names no function. Write "file.py:function" or "package.module:function".'

    for setting, table, example in (
        ("optimizer", job.train.optimizer, "SGD"),
        ("schedule", job.train.schedule, "StepLR"),
    ):
        if table is not None and not isinstance(table.get("name"), str):
            yield f'train.{setting} needs the name of a torch class, such as name = "{example}".'

    for key in ("client", "path"):
        if key in job.data.args:
            yield f"data.args.{key} cannot be set: each client passes its own name and --data. Use data.path."
    classes = job.data.classes
    if classes is not None and (not classes or len(set(classes)) < len(classes)):
        yield "data.classes must name each class once. Leave it out to take the names from the data."

    least = job.plan.min_client_layers
    pins = {"plan.cuts": job.plan.cuts} | {f"clients.{client.name}.cuts": client.cuts for client in job.clients}
    for setting, cuts in pins.items():
        if isinstance(cuts, tuple) and not 1 <= cuts[0] < cuts[1]:
            yield f"{setting} = {list(cuts)} leaves a part empty. Cuts [a, b] need 1 <= a < b."
        if isinstance(cuts, tuple) and cuts[0] < least:
            yield f"{setting} = {list(cuts)} keeps fewer layers than plan.min_client_layers = {least}. Change either."

    if job.train.min_clients > len(job.clients) and not job.fleet.admit_unlisted:
        yield (
            f"train.min_clients is {job.train.min_clients}, but the job lists only {len(job.clients)}. "
            "Lower it, or add clients."
        )
