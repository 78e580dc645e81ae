"""Holding a job to the limits on its counts."""

from typing import Any

from splitrt import _limits as limits
from splitrt._errors import InputError
from splitrt._job.devices import Table, member_count
from splitrt._job.settings import TrainSettings
from splitrt._limits import check_count, check_depth

#: What a message to a device can hold.
_WHOLE_NUMBERS = range(-(2**63), 2**64)


def check_size(raw: Table, where: str) -> None:
    """For a job as it was parsed, before anything is made of it."""
    check_depth(raw, where)
    for key, value in raw.items():
        _check_values(value, f"{where}: {key}")
    for role, most in (("clients", limits.CLIENTS), ("helpers", limits.HELPERS)):
        tables = raw[role] if isinstance(raw.get(role), list) else []
        count = sum(member_count(table) or 1 for table in tables if isinstance(table, dict))
        check_count(count, most, role, where, "Lower their count.")


def _check_values(value: Any, place: str) -> None:
    if isinstance(value, int) and not _WHOLE_NUMBERS.start <= value < _WHOLE_NUMBERS.stop:
        raise InputError(f"{place} holds a whole number of more than 64 bits, which is the limit. Use a smaller one.")
    if isinstance(value, dict | list | tuple):
        check_count(len(value), limits.TOML_VALUES, "entries", place)
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            _check_values(item, f"{place}.{key}" if isinstance(value, dict) else place)


def check_counts(train: TrainSettings, where: str) -> None:
    for setting, most in limits.TRAIN_COUNTS.items():
        if (count := getattr(train, setting) or 0) > most:
            raise InputError(f"{where}: train.{setting} is {count:,}, and the limit is {most:,}. Lower it.")
    if train.schedule is not None and train.rounds > limits.SCHEDULED_ROUNDS:
        raise InputError(
            f"{where}: train.rounds is {train.rounds:,}, and with train.schedule the limit is "
            f"{limits.SCHEDULED_ROUNDS:,}. Lower it."
        )
    check_count(len(train.metrics), limits.METRICS, "entries", f"{where}: train.metrics")
    check_count(len(train.callbacks), limits.CALLBACKS, "entries", f"{where}: train.callbacks")
