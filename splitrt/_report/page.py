"""What `report.html` shows of a run, as the data that assets/run.js reads."""

from collections.abc import Mapping, Sequence
from statistics import fmean
from typing import Any

from msgspec import Struct

from splitrt._files import readable
from splitrt._job.extensions import is_own, name_of
from splitrt._planning.explanation import WhatIf
from splitrt._report.analysis import analyse
from splitrt._report.document import document, packed
from splitrt._report.history import History, RoundDigest
from splitrt._report.timeline import Side
from splitrt._runs.best import has_other_test_data
from splitrt._runs.records import Round, error_share, interval_held
from splitrt._types.data_stats import DataStats, stats_in_words
from splitrt._types.figures import Validation
from splitrt._version import __version__

_SCRIPTS = ("curves", "errors", "devices", "data", "run")
_ROLES = ("helper", "client")
_MOST_NAMED_ROUNDS = 8
_SCALARS = (
    *("round", "predicted_ms", "measured_ms", "batch_predicted_ms", "batch_measured_ms"),
    *("predicted_low_ms", "predicted_high_ms", "batch_predicted_low_ms", "batch_predicted_high_ms"),
    *("train_loss", "test_accuracy", "test_loss", "bytes", "emulated"),
    *("approximations", "ranked_from"),
)


class _DeviceRow(Struct):
    name: str
    role: str
    hardware: str = ""
    #: What was emulated of it in each stage of the run, in words.
    emulation: list[str] = []


def run_page(
    history: History,
    sides: Mapping[int, tuple[Side, Side]],
    advice: Sequence[WhatIf] | str,
    opened: int | None,
    scalars_failure: str | None,
) -> bytes:
    """`advice` is a sentence where there is none. The page opens at round `opened`, else at the last."""
    info, summary = history.info, history.summary
    name, devices = readable(history.folder.path.resolve().name), _devices(history)
    order = [device.name for device in devices]
    # Most rounds repeat the plan of the one before, so each plan is stored once.
    plans: dict[tuple[object, ...], int] = {}
    rounds = []
    for each in history.shown:
        plan = tuple(_choice(each, client) for client in order)
        digest = history.digests.get(each.round, RoundDigest())
        stage = len(info.stages_until(each.round)) - 1
        rounds.append(_round(each, digest, order) | {"plan": plans.setdefault(plan, len(plans)), "stage": stage})
    data = {
        "name": name,
        "version": __version__,
        "started": info.started,
        "status": history.status,
        "error": summary.error,
        "warnings": summary.warnings,
        "privacy": summary.privacy.statements if summary.privacy else [],
        "emulated": summary.emulated,
        "approximations": summary.approximations,
        "scalars_failure": scalars_failure and readable(scalars_failure),
        "damage": [readable(line) for line in history.damage],
        "skipped": history.skipped,
        "job": _settings(info.job),
        "layers": [layer.name for layer in history.fleet.layers] if history.fleet else [],
        "devices": devices,
        "client_data": list(summary.data.items()),
        "plans": list(plans),
        "rounds": rounds,
        "totals": _totals(summary.rounds),
        "opened": opened or len(summary.rounds),
        "analyses": {
            number: packed(analyse(record, *sides[number], order, history.fleet))
            for number, record in history.records.items()
        },
        "advice": advice,
    }
    return document(f"{name} · splitrt report", _SCRIPTS, data)


def _totals(rounds: Sequence[Round]) -> dict[str, object]:
    """Over all the rounds, which the page of a long run does not hold."""
    held = [each for each in map(interval_held, rounds) if each is not None]
    errors = [abs(error_share(each.predicted_ms, each.measured_ms) or 0) for each in rounds[1:]]
    overloaded = [each.round for each in rounds if each.overloaded]
    return {
        "rounds": len(rounds),
        "intervals": len(held),
        "intervals_held": sum(held),
        "later_error": fmean(errors) if errors else None,
        "overloaded": overloaded if len(overloaded) <= _MOST_NAMED_ROUNDS else len(overloaded),
        "data_changes": sum(len(_data_changes(each)) for each in rounds),
    }


def _settings(job: Mapping[str, Any]) -> dict[str, object]:
    """Only these few: a report gets passed around, and the rest may hold paths or secrets."""
    train = job["train"]
    # Runs from before these settings existed lack them.
    strategy, clients_per_round = train.get("strategy", "FedAvg"), train.get("clients_per_round")
    return {
        "model": job["model"]["build"],
        "planner": name_of(job["plan"]["planner"]),
        "strategy": name_of(strategy),
        "clients_per_round": clients_per_round,
        "selects_clients": clients_per_round is not None or is_own(strategy),
        "own_metric": train["metric"] is not None,
        "rounds": train["rounds"],
        "pace": train["pace"],
    }


def _devices(history: History) -> list[_DeviceRow]:
    """The job's, then any that joined unlisted."""
    info = history.info
    devices = {each["name"]: _DeviceRow(each["name"], role) for role in _ROLES for each in info.job[f"{role}s"]}
    for each in history.summary.rounds:
        for role, names in (("helper", each.assignment.values()), ("client", [*each.clients, *each.left_out])):
            devices.update((name, _DeviceRow(name, role)) for name in names if name and name not in devices)
    stages = [
        {each["name"]: _emulation(each) for role in _ROLES for each in stage.job[f"{role}s"]}
        for stage in info.stages_until(len(history.summary.rounds))
    ]
    for device in devices.values():
        device.hardware = info.hardware.get(device.name, "")
        device.emulation = [stage.get(device.name, "") for stage in stages]
    return list(devices.values())


def _emulation(stored: Mapping[str, Any]) -> str:
    """Of a device or a network as `run.json` has it. Earlier releases stored only a slowdown and a rate."""
    forms = {"link_mbit": "{:g} Mbit/s", "link_trace": "trace {}", "link_delay_ms": "{:g} ms delay"}
    parts = [f"{stored['slowdown']:g}× slower"] if (stored.get("slowdown") or 1) > 1 else []
    parts += [form.format(stored[key]) for key, form in forms.items() if stored.get(key)]
    if (network := stored.get("network")) and (shared := _emulation(network)):
        parts.append(f"on {network['name']} ({shared})")
    return ", ".join(parts)


def _choice(each: Round, client: str) -> tuple[int | None, int | None, str | None, str] | None:
    if client not in each.cuts:
        return None
    first, second = each.cuts[client] or (None, None)
    return first, second, each.assignment[client], each.codecs[client]


def _validation(validation: Validation) -> dict[str, object]:
    clients = [
        (name, {"loss": figures.loss, "accuracy": figures.accuracy, "metrics": list(figures.metrics.items())})
        for name, figures in validation.clients.items()
    ]
    return {"loss": validation.loss, "accuracy": validation.accuracy, "clients": clients}


def _data_changes(each: Round) -> list[tuple[str, DataStats]]:
    test = [("the test set", each.test_data)] if each.test_data and has_other_test_data(each) else []
    return [*each.new_data.items(), *test]


def _left_out_share(each: Round, digest: RoundDigest) -> float | None:
    """Of the samples that the round would have had; None unless those of every client that it lacks are known."""
    if not (each.left_out and each.samples and digest.left_out_samples.keys() >= each.left_out.keys()):
        return None
    lost = sum(digest.left_out_samples.values())
    return lost / (lost + sum(each.samples.values()))


def _round(each: Round, digest: RoundDigest, order: Sequence[str]) -> dict[str, object]:
    planned = [max((plan.memory_bytes.get(name, 0) for plan in digest.plans), default=0) for name in order]
    used = [digest.usage[name].peak_bytes if name in digest.usage else 0 for name in order]
    return {key: getattr(each, key) for key in _SCALARS} | {
        "left_out": list(each.left_out.items()),
        "left_out_share": _left_out_share(each, digest),
        "events": digest.events,
        "new_data": [(name, stats_in_words(stats)) for name, stats in _data_changes(each)],
        "test_samples": each.test_data and each.test_data.samples,
        # Users' names are never keys, since JavaScript gives some keys a meaning.
        "samples": list(each.samples.items()),
        "metrics": list(each.metrics.items()),
        "validation": each.validation and _validation(each.validation),
        "global_validation": each.global_validation and _validation(each.global_validation),
        "planned_bytes": [round(size) for size in planned],
        "used_bytes": [round(size) for size in used],
    }
