"""How settings combine with each other, with the strategy, with the schedule and with the model: one table.

Presets, refusals, a run's `approximations`, the check of a resume and the manual's tables all follow from it.
A setting is *on* when it is not at its default. One without a row is exact, goes with all, and stays as it is in a run.
"""

import functools
import json
from collections.abc import Iterator, Mapping
from enum import Enum
from typing import Any, Literal, NamedTuple

from msgspec import Struct
from msgspec.structs import FieldInfo, fields, replace

from splitrt._errors import InputError
from splitrt._job.extensions import name_of
from splitrt._job.settings import Job


class Fact(Enum):
    """What shows only once the job's code has run: the words for it, with a place for a name, and how to avoid it."""

    SEPARATE_MODELS = "{}, which needs each client's own model", "choose another train.strategy"
    INDEPENDENT_UPDATES = "the privacy guarantee of {}", "choose another train.strategy"
    BROADCAST = "the broadcast of {}", "choose another train.strategy"
    SCHEDULE = "schedule", "set train.schedule"
    SCHEDULE_BY_STEP = "{} by the step", 'set train.schedule_every = "round"'
    SCHEDULE_FITS_DATA = "{}, made for the number of steps that the data gives", "set train.batches_per_round"
    PLATEAU = "ReduceLROnPlateau in {}", "choose another train.schedule"
    PLATEAU_OF_ACCURACY = 'ReduceLROnPlateau with mode = "max" in {}', 'set mode = "min" to follow the test loss'
    ACCURACY = "test accuracy", "set train.metric, return (loss, scores, targets) from train.step"
    CHANGES_OWN_WEIGHTS = "a model that changes {} itself", "keep that on the clients with plan.cuts"
    CHANGES_IN_BACKWARD = "a model whose backward pass changes {}", "keep that out of part-1 with plan.cuts"
    NEEDS_PART1 = "a step whose end needs {} to have just run", "pass values on only through the model's results"
    GIVEN_ORDER = "the order of tasks from {}", 'set plan.order = "fcfs"'


#: A setting by its full name, or a fact.
Feature = str | Fact
#: For each fact that has been looked into, the name of what it holds for. It is "" if it does not hold.
Facts = Mapping[Fact, str]


class Row(NamedTuple):
    """What a feature means for the rest of a job while it is on."""

    #: Other features, each with the reason.
    excludes: Mapping[Feature, str] = {}
    requires: Mapping[Feature, str] = {}
    #: If it excludes every setting that is not exact, the reason.
    excludes_inexact: str = ""
    #: The weights are those of plain PyTorch, up to rounding.
    exact: bool = True
    #: Values beside the default at which it is off.
    also_off: tuple[str, ...] = ()
    #: When a resumed run may change it. The runs of a sweep must also stay comparable, which allows less.
    may_change: Literal["never", "after divergence", "to steer", "in a run", "in a run or a sweep"] = "never"
    #: A run that has diverged goes back to its last sound round when a resume changes it.
    tames_divergence: bool = False


_AFTER_DIVERGENCE = Row(may_change="after divergence", tames_divergence=True)
_TO_STEER = Row(may_change="to steer")
_IN_A_RUN = Row(may_change="in a run")
_IN_A_SWEEP = Row(may_change="in a run or a sweep")

#: The row of a whole table, such as "plan", holds for those of its settings that have none.
TABLE: dict[Feature, Row] = {
    "train.variant": Row(
        exact=False,
        excludes={
            "train.round_deadline_s": "one late client would make all of its helper's clients miss the deadline",
            Fact.SEPARATE_MODELS: "a helper's clients share one part-2",
            Fact.CHANGES_OWN_WEIGHTS: "all of a helper's clients would change one copy, in whatever order they came",
        },
    ),
    "train.tail_average": Row(
        exact=False,
        requires={"train.variant": 'it averages the part-2 that clients share under "v2"'},
        may_change="in a run",
    ),
    "train.clip_spikes": Row(
        exact=False,
        requires={"train.variant": 'it clips the gradients of the part-2 that clients share under "v2"'},
        may_change="in a run",
    ),
    "train.sequential": Row(
        exact=False,
        requires={"train.variant": 'it steps the part-2 that clients share under "v2"'},
        excludes={
            "train.pace": "the clients take turns, so their batches cannot begin together",
            "plan.order": "the turns fix the order of tasks",
            Fact.GIVEN_ORDER: "the turns fix the order of tasks",
        },
        may_change="in a run",
    ),
    "train.replay": Row(
        exact=False,
        excludes={
            "train.pace": "replayed steps run while the next batch travels, which lockstep forbids",
            "train.accumulate": "a replayed step would come between batches whose gradients are being added up",
            "train.balance": "its correction counts only the steps on fresh batches",
            Fact.GIVEN_ORDER: "it has no places for replayed steps",
            Fact.NEEDS_PART1: "a replayed step skips part-1",
        },
        may_change="in a run",
    ),
    "train.staleness": Row(
        exact=False,
        excludes={
            "train.pace": "a batch starts before the last has ended, which lockstep forbids",
            Fact.CHANGES_IN_BACKWARD: "the next batch would have passed part-1 before that change",
        },
    ),
    "train.balance": Row(
        exact=False,
        excludes={
            "train.pace": "faster clients get more batches, but in lockstep each batch waits for the slowest",
            Fact.SCHEDULE_BY_STEP: "balance changes how many steps each client takes",
            "model.local": "its correction is for weights that are averaged, and would distort a client's own",
        },
    ),
    "train.mixed_precision": Row(exact=False),
    "train.cpu_bfloat16": Row(exact=False),
    "wire.codec": Row(exact=False, also_off=("none",), may_change="in a run"),
    "data.reload": Row(
        excludes={
            "privacy.label_epsilon": "each change of the data would draw all labels anew, and spend their ε again",
            Fact.INDEPENDENT_UPDATES: "one client's data could decide who is in a round, and how classes are numbered",
            Fact.SCHEDULE_FITS_DATA: "that number changes with the data",
        },
        may_change="in a run",
    ),
    "train.loss": Row(excludes={"train.step": "the step computes the loss"}),
    "plan.file": Row(
        excludes={
            "plan.planner": "the file is the plan",
            "plan.same_cuts": "the file has the cuts",
            "train.balance": "balance shares the batches out for a plan of its own",
            "fleet.admit_unlisted": "the file has no place for a further client",
        },
        may_change="in a run",
    ),
    "plan.offload_head": Row(
        excludes={
            "model.blocks": "the output layer must be a layer of its own",
            "wire.codec": "the gradient is a small difference of two terms, and one of them would be rounded",
        },
        may_change="in a run",
    ),
    Fact.GIVEN_ORDER: Row(
        excludes={"train.round_deadline_s": "a helper would wait for one late client until all its clients were late"}
    ),
    "train.stop_at": Row(
        requires={"data.test": "it is a test accuracy", Fact.ACCURACY: "the step gives only a loss"},
        may_change="in a run or a sweep",
    ),
    "train.schedule_every": Row(
        requires={Fact.SCHEDULE: "it says when the schedule steps"}, may_change="to steer", tames_divergence=True
    ),
    Fact.PLATEAU: Row(
        excludes={Fact.SCHEDULE_BY_STEP: "it gets a test figure once a round"},
        requires={"data.test": "it follows a test figure"},
    ),
    Fact.PLATEAU_OF_ACCURACY: Row(requires={Fact.ACCURACY: "the step gives only a loss"}),
    Fact.BROADCAST: Row(requires={"train.gradient_rule": "only a rule can read it"}),
    Fact.INDEPENDENT_UPDATES: Row(
        excludes={
            "model.local": "each client's own weights would be stored without noise",
            "train.round_deadline_s": "one client's data could make others late, and so drop their updates",
            "train.gradient_rule": "a rule sees one part at a time, so an update would depend on the plan's cuts",
        },
        excludes_inexact="each client's update would depend on the plan, and through that on the others' data",
    ),
    "train.schedule": Row(may_change="to steer", tames_divergence=True),
    "train.batch_size": _TO_STEER,
    "train.clients_per_round": _TO_STEER,
    "train.clip_grad_norm": _AFTER_DIVERGENCE,
    "train.clip_grad_value": _AFTER_DIVERGENCE,
    "data.path": _IN_A_RUN,
    "data.test": _IN_A_RUN,
    "data.validate": _IN_A_RUN,
    "train.pace": _IN_A_RUN,
    "train.round_deadline_s": _IN_A_RUN,
    "train.metrics": _IN_A_RUN,
    "plan": _IN_A_RUN,
    "wire": _IN_A_RUN,
    "train.rounds": _IN_A_SWEEP,
    "train.min_clients": _IN_A_SWEEP,
    "train.callbacks": _IN_A_SWEEP,
    "train.patience": _IN_A_SWEEP,
    "train.snapshot_every": _IN_A_SWEEP,
    "privacy.may_cross": _IN_A_SWEEP,
    "fleet": _IN_A_SWEEP,
}

#: What each `train.preset` sets, where the job does not give the setting itself and nothing excludes it.
#: "fast" has no `train.balance`, which cost accuracy on skewed data, no server momentum, which saved no rounds at the
#: best learning rate, and no bfloat16, which few boards have.
PRESETS: dict[str, dict[str, Any]] = {
    "exact": {},
    "fast": {
        "train.variant": "v2",
        "train.tail_average": True,
        "train.clip_spikes": True,
        "train.sequential": "auto",
        "train.replay": "auto",
        "train.staleness": 1,
        "wire.codec": "lossy",
        "wire.keep_activations": True,
    },
    "paper": {
        "plan.planner": "equid",
        "plan.same_cuts": True,
        "train.pace": "lockstep",
        "plan.kernels": "stock",
        "plan.pipeline": False,
        "wire.codec": "none",
    },
}


def row_of(setting: str) -> Row:
    return TABLE.get(setting) or TABLE.get(setting.partition(".")[0], Row())


def exclusions(row: Row) -> dict[Feature, str]:
    inexact = [feature for feature, other in TABLE.items() if row.excludes_inexact and not other.exact]
    return {**row.excludes, **dict.fromkeys(inexact, row.excludes_inexact)}


def apply_preset(raw: dict[str, Any]) -> list[str]:
    """Add the preset's values to a job that has only been parsed. Returns the settings that it left to the preset."""
    preset = raw["train"].get("preset") if isinstance(raw.get("train"), dict) else None
    left = []
    for setting, value in PRESETS.get(str(preset), {}).items():
        table, key = setting.split(".")
        if isinstance(raw.setdefault(table, {}), dict) and key not in raw[table]:
            raw[table][key] = value
            left.append(setting)
    return left


def settle(job: Job, facts: Facts) -> Job:
    """The job without what its preset gave and the table excludes. A conflict that the user wrote is refused."""
    for one, other, reason in _conflicts(job, facts):
        if given := [setting for setting in job.left_to_preset if setting in (one, other)]:
            return settle(_turned_off(job, given[0]), facts)
        first, second = (_in_words(job, facts, each) for each in (one, other))
        fixes = _either(_how_to_avoid(job, one), _how_to_avoid(job, other))
        raise InputError(f"The job cannot have both {first} and {second}: {reason}. {fixes}")
    for feature, row in TABLE.items():
        for needed, reason in row.requires.items():
            is_known = isinstance(needed, str) or needed in facts
            if is_known and _is_on(job, facts, feature) and not _is_on(job, facts, needed):
                if feature in job.left_to_preset:
                    return settle(_turned_off(job, str(feature)), facts)
                name, fix = (needed, f"set {needed}") if isinstance(needed, str) else needed.value
                fixes = _either(fix, _how_to_avoid(job, feature))
                raise InputError(
                    f"The job has no {name}, which {_in_words(job, facts, feature)} needs: {reason}. {fixes}"
                )
    return job


def left_out_in_words(job: Job, facts: Facts) -> list[str]:
    """What `settle` takes from this job, and why."""
    sentences: dict[Feature, str] = {}
    for one, other, reason in _conflicts(job, facts):
        given, cause = (one, other) if one in job.left_to_preset else (other, one)
        what, why = (_in_words(job, facts, each) for each in (given, cause))
        sentences.setdefault(given, f"The preset leaves out {what} for {why}: {reason}.")
    return list(sentences.values())


def strategy_facts(strategy: Any) -> Facts:
    """What a `Strategy`, or its class, declares."""
    name = getattr(strategy, "__name__", type(strategy).__name__)
    return {
        Fact.SEPARATE_MODELS: name if strategy.needs_separate_models else "",
        Fact.INDEPENDENT_UPDATES: name if strategy.needs_independent_updates else "",
    }


def approximations(job: Job) -> list[str]:
    """The settings in force by which the weights differ from those of plain PyTorch, beyond rounding."""
    inexact = [feature for feature, row in TABLE.items() if not row.exact and _is_on(job, {}, feature)]
    given = PRESETS[job.train.preset].items()
    preset = ["train.preset"] * any(name in inexact and _value(job, name) == value for name, value in given)
    return [_in_words(job, {}, feature) for feature in (*preset, *inexact)]


def is_asked(job: Job, fact: Fact) -> bool:
    """Whether a setting that is on excludes this fact. If none does, nobody need find out."""
    return any(fact in row.excludes and _is_on(job, {}, feature) for feature, row in TABLE.items())


def _conflicts(job: Job, facts: Facts) -> Iterator[tuple[Feature, Feature, str]]:
    for feature, row in TABLE.items():
        for other, reason in exclusions(row).items():
            if _is_on(job, facts, feature) and _is_on(job, facts, other):
                yield feature, other, reason


def _value(job: Job, setting: str) -> Any:
    table, key = setting.split(".")
    value = getattr(getattr(job, table), key)
    return name_of(value) if isinstance(value, dict) else value


def _default(job: Job, setting: str) -> Any:
    table, key = setting.split(".")
    field = _fields_of(getattr(job, table).__class__)[key]
    return field.default_factory() if callable(field.default_factory) else field.default


@functools.cache
def _fields_of(section: type[Struct]) -> dict[str, FieldInfo]:
    """`fields` evaluates every annotation, and each round asks for all the settings."""
    return {each.name: each for each in fields(section)}


def _is_on(job: Job, facts: Facts, feature: Feature) -> bool:
    if isinstance(feature, Fact):
        return bool(facts.get(feature))
    return _value(job, feature) not in (_default(job, feature), *row_of(feature).also_off)


def _turned_off(job: Job, setting: str) -> Job:
    table, key = setting.split(".")
    return replace(job, **{table: replace(getattr(job, table), **{key: _default(job, setting)})})


def _in_words(job: Job, facts: Facts, feature: Feature) -> str:
    if isinstance(feature, Fact):
        return feature.value[0].format(facts[feature])
    return f"{feature} = {json.dumps(_value(job, feature), ensure_ascii=False)}"


def _either(one: str, other: str) -> str:
    return f"{one[0].upper()}{one[1:]}, or {other}."


def _how_to_avoid(job: Job, feature: Feature) -> str:
    if isinstance(feature, Fact):
        return feature.value[1]
    default = _default(job, feature)
    return f"remove {feature}" if default in (None, []) else f"set {feature} = {json.dumps(default)}"
