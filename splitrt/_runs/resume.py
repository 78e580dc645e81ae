"""Which settings a resumed run may change."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import msgspec

from splitrt._job.extensions import name_of
from splitrt._job.settings import DataSettings, Job, ModelSettings, PrivacySettings, TrainSettings
from splitrt._runs.secret_arguments import hidden

#: Within the tables that a resumed run must otherwise keep.
_MAY_CHANGE = {
    "data": {"test", "validate", "path"},
    "privacy": {"may_cross"},
    "train": {"rounds", "min_clients", "round_deadline_s", "pace", "metrics", "callbacks", "stop_at", "patience"},
}
_TAMES_DIVERGENCE = {"train.schedule", "train.schedule_every", "train.clip_grad_norm", "train.clip_grad_value"}


class SettingChange(NamedTuple):
    setting: str
    before: Any
    now: Any

    def __str__(self) -> str:
        return f"{self.setting} was {self.before!r} and is now {self.now!r}"

    @property
    def tames_divergence(self) -> bool:
        """Whether it changes no more than learning rates, their schedule or clipping."""
        # Any other strategy would get its old rate back with its saved attributes.
        is_fedopt = self.setting == "train.strategy" and name_of(self.now) == "FedOpt"
        if self.setting == "train.optimizer" or is_fedopt:
            return bool(_without_rates(self.before) == _without_rates(self.now))
        return self.setting in _TAMES_DIVERGENCE


def stored_settings(job: Job) -> dict[str, Any]:
    """The job as `run.json` holds it."""
    settings: dict[str, Any] = _as_json(msgspec.structs.replace(job, file=Path()))  # Its path need not be UTF-8.
    del settings["file"]
    return hidden(settings)


def stored_job(settings: dict[str, Any]) -> Job:
    """The reverse, except for the job's file and what is hidden."""
    return msgspec.convert(settings | {"file": Path()}, Job)


def changes(before: dict[str, Any], now: dict[str, Any]) -> Iterator[SettingChange]:
    """Those that change what is trained. A setting that an earlier release did not have was at its default."""
    before = hidden(before)  # An earlier release hid nothing.
    if now["train"].get("schedule_every") == "round":  # That is how releases without the setting stepped a schedule.
        before["train"].setdefault("schedule_every", "round")
    defaults = {"model": ModelSettings(build=""), "data": DataSettings(load=""), "train": TrainSettings()}
    for table, default in (*defaults.items(), ("privacy", PrivacySettings())):
        earlier = _as_json(default) | before.get(table, {})
        for key, value in now[table].items():
            if key not in _MAY_CHANGE.get(table, ()) and _spelt_out(key, earlier[key]) != _spelt_out(key, value):
                yield SettingChange(f"{table}.{key}", earlier[key], value)
    names_before, names_now = ([client["name"] for client in settings["clients"]] for settings in (before, now))
    if now["data"]["partition"] and names_before != names_now:
        yield SettingChange("the list of clients that data.partition deals to", names_before, names_now)


def _as_json(settings: msgspec.Struct) -> Any:
    return msgspec.json.decode(msgspec.json.encode(settings, enc_hook=str))


def _spelt_out(key: str, value: Any) -> Any:
    """A class may be named alone or in a table."""
    return {"name": value} if key in ("strategy", "gradient_rule", "schedule") and isinstance(value, str) else value


def _without_rates(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_rates(item) for key, item in value.items() if key != "lr"}
    return [_without_rates(item) for item in value] if isinstance(value, list) else value
