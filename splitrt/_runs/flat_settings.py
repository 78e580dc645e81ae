"""A run's stored settings by their full names, so that two runs can be told apart."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import msgspec

from splitrt._job.combinations import row_of
from splitrt._job.load import SECTIONS
from splitrt._runs.resume import SettingChange, follows_preset
from splitrt._runs.secret_arguments import hidden


def flat_settings(stored: Mapping[str, Any]) -> dict[str, Any]:
    """`stored` is the job as `run.json` holds it. A setting that an earlier release did not have is at its default."""
    stored = hidden(stored)  # An earlier release hid nothing.
    flat: dict[str, Any] = {}
    for name, section in SECTIONS.items():
        table = stored.get(name, {})
        with contextlib.suppress(msgspec.ValidationError):  # A later release has settings that this one lacks.
            table = msgspec.json.decode(msgspec.json.encode(msgspec.convert(table, section)))
        flat.update(_leaves(name, table))
    for role in ("clients", "helpers"):
        devices = stored.get(role, [])
        for key in dict.fromkeys(key for device in devices for key in device):
            values = [device.get(key) for device in devices]
            flat[f"{role}.{key}"] = values[0] if all(value == values[0] for value in values) else values
    return flat


def differing(*runs: Mapping[str, Any]) -> list[str]:
    """The settings that are not the same in all of these flat ones."""
    names = dict.fromkeys(name for settings in runs for name in settings)
    return [name for name in names if any(settings.get(name) != runs[0].get(name) for settings in runs)]


def changes_in_sweep(before: dict[str, Any], now: dict[str, Any]) -> Iterator[SettingChange]:
    """Between two stored jobs, those after which a sweep's runs could no longer be compared."""
    flat_before, flat_now = flat_settings(before), flat_settings(now)
    for name in differing(flat_before, flat_now):
        setting = ".".join(name.split(".")[:2])
        # A run of an earlier release may need `schedule_every` spelt out. Its own check refuses any real change.
        is_free = row_of(setting).may_change == "in a run or a sweep" or setting == "train.schedule_every"
        if not (is_free or follows_preset(setting, before, now)):
            yield SettingChange(name, flat_before.get(name), flat_now.get(name))


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if not isinstance(value, dict):
        yield name, value
        return
    for key, inner in value.items():
        # A class may be named alone or in a table.
        yield from _leaves(name if key == "name" else f"{name}.{key}", inner)
