"""Problem files and fleet files, checked in full before any planner sees them."""

import unicodedata
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec

from splitrt import _limits as limits
from splitrt._errors import InputError
from splitrt._files import read_json
from splitrt._planning.paper.problem import PROBLEM_FORMAT, Problem
from splitrt._schema import convert, refuse_newer
from splitrt._types.profiles import FLEET_FORMAT, FleetProfile, at_each_end
from splitrt._words import closest, did_you_mean

#: Far above any real time or size, and low enough that no sum overflows.
_LARGEST = 1e18


def read_input(path: Path) -> Problem | FleetProfile:
    return parse_input(read_json(path), str(path))


def parse_input(raw: Any, where: str) -> Problem | FleetProfile:
    """A fleet if it describes layers, else a problem. `where` names it in errors."""
    if not isinstance(raw, Mapping):
        raise InputError(f'{where}: the top level must be an object with "clients" and "helpers".')
    for key, most in (("clients", limits.CLIENTS), ("helpers", limits.HELPERS), ("layers", limits.LAYERS)):
        if isinstance(raw.get(key), list):
            limits.check_count(len(raw[key]), most, key, where)
    clients = raw.get("clients")
    is_fleet = "layers" in raw or (
        isinstance(clients, list) and any(isinstance(client, dict) and "forward_ms" in client for client in clients)
    )
    refuse_newer(raw, FLEET_FORMAT if is_fleet else PROBLEM_FORMAT, where)
    source = convert(dict(raw), FleetProfile, where) if is_fleet else convert(dict(raw), Problem, where)
    faults = _fleet_faults(source) if isinstance(source, FleetProfile) else _problem_faults(source)
    for found in (_value_faults(source, raw, ""), _common_faults(source), faults):
        if fault := next(found, None):
            raise InputError(f"{where}: {fault}")
    return source


def _value_faults(value: Any, raw: Any, place: str) -> Iterator[str]:
    """Numbers out of range, and misspelt optional keys. Other unknown keys are the user's own notes."""
    if isinstance(value, msgspec.Struct) and isinstance(raw, Mapping):
        fields, inside = value.__struct_fields__, f"{place}." if place else ""
        for key in raw.keys() - fields:
            near = closest(str(key), [field for field in fields if field not in raw])
            if near and abs(len(near) - len(str(key))) <= 3:
                yield f"{inside}{key} is not a field. Did you mean {near}?"
        for field in fields:
            if field in raw:
                yield from _value_faults(getattr(value, field), raw[field], inside + field)
    elif isinstance(value, dict):
        for key, item in value.items():
            yield from _value_faults(item, raw[key], f"{place}.{key}")
    elif isinstance(value, list | tuple):
        for index, (item, raw_item) in enumerate(zip(value, raw, strict=True)):
            if not (isinstance(item, float) and 0 <= item <= _LARGEST):
                yield from _value_faults(item, raw_item, f"{place}[{index}]")
    elif isinstance(value, int | float):
        if not 0 <= value <= _LARGEST:
            hint = " Write null for what is missing." if place.endswith("]") and str(value) in ("nan", "inf") else ""
            yield f"{place} must be a number from 0 to {_LARGEST:g}, not {raw}.{hint}"
        elif place.endswith("_mbit") and value < 1e-9:
            unlinking = "To cut a client off from a helper, leave that helper out of its links."
            fix = "Leave it out if the network never limits its clients." if place.startswith("networks") else unlinking
            yield f"{place} must be above 0. {fix}"


def _common_faults(source: Problem | FleetProfile) -> Iterator[str]:
    if source.format < 1:
        yield "format must be 1."
    # Only a round puts both kinds on one timeline. Elsewhere a client and a helper may share a name.
    seen: dict[str, str] = {}
    kinds = {"clients": [each.name for each in source.clients], "helpers": [each.name for each in source.helpers]}
    for kind, names in kinds.items():
        if not names:
            yield f"{kind} is empty. List at least one."
        if not (isinstance(source, FleetProfile) and source.round):
            seen = {}
        for index, text in enumerate(names):
            yield from _name_faults(text, f"{kind}[{index}]", seen)


def _name_faults(text: str, place: str, seen: dict[str, str]) -> Iterator[str]:
    name = unicodedata.normalize("NFC", text).strip()
    if not name or any(unicodedata.category(letter) in ("Cc", "Cs") for letter in text):
        yield f"{place}.name must be text without control characters, not {text!r}."
    if seen.setdefault(name, place) != place:
        yield f"{seen[name]} and {place} are both named {name!r}. Rename one."


def _length_faults(place: str, values: Sequence[Any] | None, count: int, each: str) -> Iterator[str]:
    if values is not None and len(values) != count:
        yield f"{place} has {len(values)} entries, but needs {count}: one for each {each}, null where there is none."


def _problem_faults(problem: Problem) -> Iterator[str]:
    for index, helper in enumerate(problem.helpers):
        for task, times in (("t2", helper.t2), ("t4", helper.t4)):
            yield from _length_faults(f"helpers[{index}].{task}", times, len(problem.clients), "client")
        for client, t2, t4 in zip(problem.clients, helper.t2, helper.t4, strict=True):
            if (t2 is None) != (t4 is None):
                yield f"{helper.name} has only one of t2 and t4 for {client.name}. Give both, or make both null."


def _fleet_faults(fleet: FleetProfile) -> Iterator[str]:
    count, helpers = len(fleet.layers), [helper.name for helper in fleet.helpers]
    if count < 3:
        yield f"three parts need at least 3 layers, and layers has {count}."
    if isinstance(fleet.min_client_layers, list) and len(fleet.min_client_layers) != 2:
        yield "min_client_layers must be one number, or one for each end, such as [2, 1]."
    elif min(at_each_end(fleet.min_client_layers)) < 1:
        yield "min_client_layers must be at least 1."
    if fleet.round and fleet.round.accumulate < 1:
        yield "round.accumulate must be at least 1."
    if fleet.round and fleet.round.stale > 1:
        yield "round.stale must be 0 or 1, since a client is never more than one batch ahead."
    if fleet.round and fleet.round.stale and fleet.round.pace == "lockstep":
        yield 'round.stale needs round.pace = "free", since in lockstep no batch begins before the last has ended.'
    if fleet.round and fleet.round.sequential and not (fleet.round.shares_part2 and fleet.round.pace == "free"):
        yield 'round.sequential needs round.shares_part2 = true and round.pace = "free".'
    if fleet.round and fleet.round.replay and not (fleet.round.accumulate == 1 and fleet.round.pace == "free"):
        yield 'round.replay needs round.accumulate = 1 and round.pace = "free".'
    for index, tie in enumerate(fleet.ties):
        if max(tie) >= count:
            yield f"ties[{index}] names layer {max(tie)}, but the layers count from 0 to {count - 1}."
    for kind, devices in (("clients", fleet.clients), ("helpers", fleet.helpers)):
        for index, device in enumerate(devices):
            for field in ("forward_ms", "backward_ms", "update_ms", "deferred_ms"):
                yield from _length_faults(f"{kind}[{index}].{field}", getattr(device, field), count, "layer")
    for index, client in enumerate(fleet.clients):
        if client.min_first_cut < 1:
            yield f"clients[{index}].min_first_cut must be at least 1."
        if (batches := sum(count for count, _ in client.batches or ())) > limits.BATCHES:
            yield f"clients[{index}].batches adds up to {batches:,}, and the limit is {limits.BATCHES:,}."
        for a, b in client.allowed_cuts or ():
            if not 0 < a < b < count:
                yield f"clients[{index}].allowed_cuts has [{a}, {b}], but cuts [a, b] need 0 < a < b < {count}."
        yield from _length_faults(f"clients[{index}].layer_memory", client.layer_memory, count, "layer")
        for codec, sizes in client.encoded.items():
            yield from _length_faults(f"clients[{index}].encoded.{codec}", sizes, count, "layer")
        for name in sorted((client.links or {}).keys() - helpers):
            yield f"clients[{index}].links names {name!r}, which is not a helper.{did_you_mean(name, helpers)}"
    for codec in fleet.round.codecs if fleet.round else ():
        if codec != "none" and not any(codec in layer.encoded for layer in fleet.layers):
            yield f"round.codecs names {codec!r}, but no layer has its sizes under encoded."
    yield from _network_faults(fleet)


def _network_faults(fleet: FleetProfile) -> Iterator[str]:
    if fleet.networks and not fleet.round:
        yield (
            "networks needs a round section, since the paper's problem of one batch gives each client a link of its "
            'own. Add "round": {"pace": "lockstep"} to plan one batch on the shared network.'
        )
    clients = {client.name for client in fleet.clients}
    named: dict[str, str] = {}
    listed: dict[str, str] = {}
    for index, medium in enumerate(fleet.networks):
        place = f"networks[{index}]"
        yield from _name_faults(medium.name, place, named)
        if medium.half_duplex and (medium.up_mbit is None) != (medium.down_mbit is None):
            yield f"{place} is half duplex, so it needs both up_mbit and down_mbit: each with the other direction idle."
        for name in medium.clients:
            if name not in clients:
                yield f"{place}.clients names {name!r}, which is not a client.{did_you_mean(name, sorted(clients))}"
            if name in listed:
                where = f"twice in {place}" if listed[name] == place else f"in both {listed[name]} and {place}"
                yield f"{name!r} is listed {where}. List a client once, on the network that limits it most."
            listed[name] = place
