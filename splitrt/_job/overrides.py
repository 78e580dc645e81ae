"""`--set table.key=VALUE`, applied to a job file before it is checked."""

import re
from collections.abc import Sequence
from typing import Any

from splitrt._errors import InputError
from splitrt._files import parse_toml
from splitrt._job.devices import Table, member_names
from splitrt._job.names import plain_name
from splitrt._words import did_you_mean, spelt_like

_ASSIGNMENT = re.compile(r'((?:"[^"]*"|[^="])+)=(.*)', re.DOTALL)
_DEVICE_KEY = re.compile(
    r"(?P<role>clients|helpers|networks)(?:\[(?P<index>\d+)\]|\.(?P<which>.+?))??"
    r"\.(?P<key>link\.(?:rate|trace|delay_ms)|[^.]+)"
)

#: What `--set` takes, or from Python a setting's name and its value. The value None removes the setting.
Override = str | tuple[str, Any]


def apply_overrides(raw: Table, overrides: Sequence[Override]) -> dict[str, Table]:
    """Change `raw`, and return by name the changes to single members of counted tables, which it has no place for."""
    members: dict[str, Table] = {}
    for override in overrides:
        try:
            key, value = parse_override(override) if isinstance(override, str) else override
            if device := _DEVICE_KEY.fullmatch(key):
                _set_device(raw, members, device, value)
            else:
                _set(raw, [quoted or bare for quoted, bare in re.findall(r'"([^"]*)"|([^."]+)', key)] or [key], value)
        except InputError as error:
            shown = f"--set {override}" if isinstance(override, str) else f"The setting {override[0]}"
            raise InputError(f"{shown}: {error}") from None
    return members


def parse_override(text: str) -> tuple[str, Any]:
    assignment = _ASSIGNMENT.fullmatch(text)
    if not assignment:
        raise InputError("write it as table.key=VALUE, such as train.rounds=5.")
    return assignment[1].strip(), _value(assignment[2].strip())


def _value(text: str) -> Any:
    """None, for no text, stands for removing the setting: TOML has no null."""
    if not text:
        return None
    try:
        return parse_toml("value = " + spelt_like(text, ("true", "false")))["value"]
    except ValueError:
        if text[0] in "[{\"'":
            example = "'clients.helpers=[\"a\", \"b\"]' or 'model.args={ width = 2 }'"
            raise InputError(f"the value is not TOML. Quote it for the shell, as in {example}.") from None
        return text


def _set(table: Table, keys: list[str], value: Any) -> None:
    for key in keys[:-1]:
        if value is None and key not in table:
            return
        table = table.setdefault(key, {})
        if not isinstance(table, dict):
            raise InputError(f"{key} is not a table. Set it as a whole.")
    if value is None:
        table.pop(keys[-1], None)
    else:
        table[keys[-1]] = value


def _set_device(raw: Table, members: dict[str, Table], target: re.Match[str], value: Any) -> None:
    role, key = target["role"], target["key"]
    tables = raw.get(role)
    if not tables or not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"the job has no [[{role}]] tables.")
    which = plain_name((target["which"] or "").strip('"'))
    names = [plain_name(str(table.get("name", ""))) for table in tables]
    devices = [name for table in tables for name in member_names(table)]
    index = target["index"] or which
    if not index:
        chosen = tables
    elif which and which in names:
        chosen = [tables[names.index(which)]]
    elif which and which in devices:
        if key in ("name", "count"):
            raise InputError(f"{which} is one of a counted group. Set {key} on the group.")
        group = next(table for table in tables if which in member_names(table))
        own = members.setdefault(which, {})
        own.update([_changed(group | own, key, value)])
        return
    elif index.isdecimal() and int(index) < len(tables):
        chosen = [tables[int(index)]]
    else:
        fix = did_you_mean(index, names + devices) or f" Use {', '.join(names)}, or 0 to {len(tables) - 1}."
        raise InputError(f"{index} is not among the job's {role}.{fix}")
    for table in chosen:
        setting, whole = _changed(table, key, value)
        _set(table, [setting], whole)
        for own in (members[name] for name in member_names(table) if role != "networks" and name in members):
            if setting in own:  # The later --set wins.
                own.update([_changed(own, key, value)])


def _changed(table: Table, key: str, value: Any) -> tuple[str, Any]:
    """A setting and its new value. An entry of `link` leaves the others, but a rate and a trace replace each other."""
    if not key.startswith("link."):
        return key, value
    link, entry = table.get("link"), key.removeprefix("link.")
    link = link if isinstance(link, dict) else {"rate": link}
    replaced = {"rate": None, "trace": None} if entry != "delay_ms" and value is not None else {}
    return "link", {name: each for name, each in (link | replaced | {entry: value}).items() if each is not None}
