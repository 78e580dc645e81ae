"""Read a job file and check everything that can be checked without running the user's code."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

from msgspec import Struct
from msgspec.structs import fields, replace

from splitrt._errors import InputError
from splitrt._files import read_toml, readable
from splitrt._job.combinations import PRESETS, apply_preset, settle, strategy_facts
from splitrt._job.devices import Table, read_devices
from splitrt._job.extensions import arguments_of, built_in_strategy, is_own, name_of
from splitrt._job.limits import check_counts, check_size
from splitrt._job.links import LinkReader
from splitrt._job.modules import forget_job_code
from splitrt._job.names import plain_name
from splitrt._job.overrides import Override, apply_overrides
from splitrt._job.plan_file import with_plan_file
from splitrt._job.references import extensions, functions
from splitrt._job.settings import (
    CODECS,
    PLANNERS,
    STRATEGIES,
    DataSettings,
    FleetSettings,
    Job,
    ModelSettings,
    Named,
    PlanSettings,
    PrivacySettings,
    TrainSettings,
    WireSettings,
)
from splitrt._schema import convert, refuse_newer
from splitrt._types.profiles import at_each_end
from splitrt._words import did_you_mean, spelt_like

JOB_FORMAT = 1
DEMO_JOB = Path(__file__).resolve().parents[1] / "_demo" / "job.toml"
#: By setting, the classes that a job can name without a file.
BUILT_IN = {"train.strategy": STRATEGIES, "plan.planner": PLANNERS, "wire.codec": CODECS}
#: What other libraries call some settings.
_OTHER_NAMES = {
    "lr": "train.optimizer.lr",
    "learning_rate": "train.optimizer.lr",
    "collate_fn": "data.collate",
    "data_collator": "data.collate",
    "val": "data.validate",
    "max_grad_norm": "train.clip_grad_norm",
    "gradient_clip_val": "train.clip_grad_norm",
    "gradient_accumulation_steps": "train.accumulate",
    "accumulate_grad_batches": "train.accumulate",
    "training_step": "train.step",
}


class _JobFile(Struct, forbid_unknown_fields=True):
    model: ModelSettings
    data: DataSettings
    train: TrainSettings
    plan: PlanSettings
    wire: WireSettings
    fleet: FleetSettings
    privacy: PrivacySettings
    format: int = JOB_FORMAT
    clients: list[Table] = []
    helpers: list[Table] = []
    networks: list[Table] = []


#: The tables of settings, by name.
SECTIONS: dict[str, type[Struct]] = {each.name: each.type for each in fields(_JobFile) if each.required}


def load_job(path: Path, overrides: Sequence[Override] = ()) -> Job:
    job = job_from(read_toml(path), path, overrides, f"{path} with --set" if overrides else str(path))
    # A process may run a job again after an edit.
    forget_job_code(job.folder)
    return job


def job_from(raw: Table, path: Path, overrides: Sequence[Override], where: str) -> Job:
    """The job whose file at `path` would hold `raw`, which is changed. `where` names it in errors."""
    refuse_newer(raw, JOB_FORMAT, path)
    check_size(raw, where)
    member_changes = apply_overrides(raw, overrides)
    if overrides:
        check_size(raw, where)
    for problem in _not_utf8(raw, ""):
        raise InputError(f"{where}: {problem}")
    _respell(raw)
    left_to_preset = apply_preset(raw)
    for problem in _misplaced(raw):
        raise InputError(f"{where}: {problem}")
    # Absent tables come last, so that a misspelt [modle] is reported before the lack of model.build.
    file = convert(raw | {name: {} for name in SECTIONS if name not in raw}, _JobFile, where)
    check_counts(file.train, where)
    links = LinkReader(file.networks, Path(path).parent, where)
    clients, helpers = read_devices(file.clients, file.helpers, member_changes, links, where)
    optimizer, written = file.train.optimizer, raw.get("train", {}).get("optimizer", {})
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
        privacy=file.privacy,
        clients=clients,
        helpers=helpers,
        unnamed_optimizer=None if "name" in written else written,
        left_to_preset=left_to_preset,
        traces=links.traces,
    )
    for problem in _problems(job):
        raise InputError(f"{where}: {problem}")
    try:
        # The coordinator asks the user's own strategy, as nothing here runs the user's code.
        job = settle(job, {} if is_own(job.train.strategy) else strategy_facts(built_in_strategy(job.train.strategy)))
        job = with_plan_file(job)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    return replace(
        job,
        plan=replace(job.plan, planner=_by_name(job.plan.planner)),
        wire=replace(job.wire, codec=_by_name(job.wire.codec)),
    )


def _not_utf8(value: object, setting: str) -> Iterator[str]:
    """A setting is stored and sent as text. Only the command line or a caller can give one that is none."""
    if isinstance(value, str) and readable(value) != value:
        yield f"{setting} is not UTF-8 text: {readable(value)}. If it is a path, rename it, or name a link to it."
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _not_utf8([key, item], f"{setting}.{readable(str(key))}".lstrip("."))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _not_utf8(item, setting)


def _respell(raw: Table) -> None:
    """Letter case does not count in a choice. `convert` sees to the others, but these are read before or without it."""
    for setting, choices in {**BUILT_IN, "train.preset": PRESETS, "plan.cuts": ("auto",)}.items():
        name, key = setting.split(".")
        table = raw.get(name)
        if isinstance(table, dict) and isinstance(table.get(key), dict):
            table, key = table[key], "name"
        if isinstance(table, dict) and isinstance(table.get(key), str):
            table[key] = spelt_like(table[key], choices)


def _misplaced(raw: Table) -> Iterator[str]:
    """Common mistakes for which a message about types or spelling would mislead."""
    for role in ("clients", "helpers", "networks"):
        if isinstance(raw.get(role), dict):
            yield f"[{role}] needs double brackets: write [[{role}]] above each entry."
    cuts = raw["plan"].get("cuts") if isinstance(raw.get("plan"), dict) else None
    if isinstance(cuts, str) and cuts != "auto":
        yield f'plan.cuts cannot be {cuts!r}. Write "auto", or [a, b] without quotes around it.'
    metrics = raw["train"].get("metrics", {}) if isinstance(raw.get("train"), dict) else {}
    if not isinstance(metrics, dict):
        yield 'train.metrics gives each figure a name. Write it as a table, such as { f1 = "net.py:f1" }.'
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
            if key in _OTHER_NAMES:
                yield f"{name}.{key} is not a setting. Did you mean {_OTHER_NAMES[key]}?"


def _extension_problems(setting: str, named: Named) -> Iterator[str]:
    name, arguments = name_of(named), arguments_of(named)
    choices = BUILT_IN.get(setting, ())
    if isinstance(named, dict) and not isinstance(named.get("name"), str):
        example = "FedAvg" if setting == "train.strategy" else "file.py:Class"
        yield f'{setting} needs a name beside its arguments, such as name = "{example}".'
    elif is_own(named) or not choices:
        if not all(name.rpartition(":")):
            yield f'{setting} = {name!r} names no class. Write "file.py:Class" or "package.module:Class".'
    elif name not in choices:
        yield (
            f'{setting} cannot be "{name}".{did_you_mean(name, choices)} '
            f'The choices are {", ".join(choices)}, or a class of your own as "file.py:Class".'
        )
    elif arguments and setting != "train.strategy":  # The strategies check their own arguments.
        yield f'{setting} = "{name}" takes no arguments. Remove {", ".join(arguments)}.'


def _training_problems(job: Job) -> Iterator[str]:
    train = job.train
    if any(not name.strip() or not name.isprintable() for name in train.metrics):
        yield 'train.metrics needs a printable name for each figure, such as { f1 = "net.py:f1" }.'

    sampled = train.clients_per_round
    if sampled is not None and sampled < (train.min_clients or 1):
        yield (
            f"train.clients_per_round is {sampled}, below train.min_clients = {train.min_clients}, "
            "so no round would count. Change either."
        )
    for key, count in (("clients_per_round", sampled), ("min_clients", train.min_clients)):
        if (count or 1) > len(job.clients) and not job.fleet.admit_unlisted:
            yield f"train.{key} is {count}, but the job lists only {len(job.clients)}. Lower it, or add clients."

    if train.stop_at is None:
        return
    if not math.isfinite(train.stop_at):
        yield f"train.stop_at cannot be {train.stop_at}. Give a number, such as 0.85."
    if train.metric is None and not 0 < train.stop_at <= 1:
        yield f"train.stop_at is {train.stop_at:g}, but an accuracy is above 0 and at most 1. For 85%, write 0.85."


def _by_name(named: Named) -> Named:
    """A built-in in a table of its own is the same as its bare name."""
    return named if is_own(named) else name_of(named)


def _problems(job: Job) -> Iterator[str]:
    for table in job.tables_with_code:
        for setting, named in extensions(table).items():
            yield from _extension_problems(setting, named)
        for setting, reference in functions(table).items():
            if not all(reference.partition(":")):
                yield (
                    f"{setting} = {reference!r} names no function. "
                    'Write "file.py:function" or "package.module:function".'
                )
    yield from _training_problems(job)

    for setting, torch_class, example in (
        ("optimizer", job.train.optimizer, "SGD"),
        ("schedule", job.train.schedule, "StepLR"),
    ):
        if isinstance(torch_class, dict) and not isinstance(torch_class.get("name"), str):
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
        if isinstance(cuts, tuple) and cuts[0] < at_each_end(least)[0]:
            yield f"{setting} = {list(cuts)} keeps fewer layers than plan.min_client_layers = {least}. Change either."
