"""A job's settings as a run stores them, and the changes of them that a resumed run must not make."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
from msgspec.structs import fields, replace

from splitrt._job.combinations import row_of
from splitrt._job.extensions import name_of
from splitrt._job.load import SECTIONS
from splitrt._job.settings import Job
from splitrt._runs.records import Stage
from splitrt._runs.secret_arguments import hidden


class SettingChange(NamedTuple):
    setting: str
    before: Any
    now: Any

    def __str__(self) -> str:
        before, now = ("not set" if value is None else repr(value) for value in self[1:])
        return f"{self.setting} was {before} and is now {now}"

    @property
    def steers(self) -> bool:
        """Whether any resume may make it. The rounds say from which of them it holds."""
        return self._is_of_rates or row_of(self.setting).may_change == "to steer"

    @property
    def tames_divergence(self) -> bool:
        """Whether it changes no more than learning rates, their schedule or clipping."""
        return self._is_of_rates or row_of(self.setting).tames_divergence

    @property
    def _is_of_rates(self) -> bool:
        # Any other strategy would get its old rate back with its saved attributes.
        is_fedopt = self.setting == "train.strategy" and name_of(self.now) == "FedOpt"
        has_rates = self.setting == "train.optimizer" or is_fedopt
        return has_rates and bool(_without_rates(self.before) == _without_rates(self.now))


def stored_settings(job: Job) -> dict[str, Any]:
    """The job as `run.json` holds it."""
    settings: dict[str, Any] = _as_json(replace(job, file=Path()))  # Its path need not be UTF-8.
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
    for table, section in SECTIONS.items():
        defaults = _as_json(section(**{each.name: "" for each in fields(section) if each.required}))
        for key, value in now[table].items():
            setting, earlier = f"{table}.{key}", before.get(table, {}).get(key, defaults[key])
            is_bound = row_of(setting).may_change in ("never", "after divergence", "to steer")
            if (
                is_bound
                and not follows_preset(setting, before, now)
                and _spelt_out(key, earlier) != _spelt_out(key, value)
            ):
                yield SettingChange(setting, earlier, value)
    names_before, names_now = ([client["name"] for client in settings["clients"]] for settings in (before, now))
    if now["data"]["partition"] and names_before != names_now:
        yield SettingChange("the list of clients that data.partition deals to", names_before, names_now)


def steering(before: dict[str, Any], now: dict[str, Any]) -> Iterator[SettingChange]:
    """The changes between two stages of a run that bear on what is trained. A rate is named by itself."""
    for change in changes(before, now):
        tables = [each if isinstance(each, dict) else {} for each in change[1:]]
        if {key for key in tables[0] | tables[1] if tables[0].get(key) != tables[1].get(key)} == {"lr"}:
            change = SettingChange(f"{change.setting}.lr", *(table.get("lr") for table in tables))
        yield change
    sizes = {client["name"]: client.get("batch_size") for client in before["clients"]}
    for client in now["clients"]:
        if (size := sizes.get(client["name"], client["batch_size"])) != client["batch_size"]:
            yield SettingChange(f"clients.{client['name']}.batch_size", size, client["batch_size"])


class BatchSizes:
    """Those of a run's stages, the last of which is the present one."""

    def __init__(self, stages: Sequence[Stage]) -> None:
        self._first_rounds = [stage.first_round for stage in stages]
        #: By client, and under "" for those without a size of their own.
        self._sizes = [
            {"": stage.job["train"]["batch_size"]}
            | {each["name"]: each["batch_size"] for each in stage.job["clients"] if each.get("batch_size")}
            for stage in stages
        ]

    def earlier(self, client: str) -> list[tuple[int, int]]:
        """As (how many rounds, the client's batch size in them), from round 1 until it got its present one."""
        *sizes, present = (each.get(client, each[""]) for each in self._sizes)
        while sizes and sizes[-1] == present:
            sizes.pop()
        return [(end - first, size) for (first, end), size in zip(pairwise(self._first_rounds), sizes, strict=False)]

    def changed_after(self) -> int:
        """The last round in which some client had another size than now, or 0."""
        return max(sum(rounds for rounds, _ in self.earlier(client)) for client in set().union(*self._sizes))


def follows_preset(setting: str, before: dict[str, Any], now: dict[str, Any]) -> bool:
    """Whether neither job gave the setting itself, so that it changes only with the settings that exclude it."""
    # Earlier releases did not store which those were, or did not have the setting.
    table, _, key = setting.partition(".")
    was_left = setting in before.get("left_to_preset", [setting]) or key not in before.get(table, {})
    return setting in now["left_to_preset"] and was_left


def with_preset_as_trained(now: dict[str, Any], before: dict[str, Any]) -> dict[str, Any]:
    """What a preset must leave out shows only once the model is cut, which a resumed run may never get to."""
    settings = dict(now)
    for setting in now["left_to_preset"]:
        table, key = setting.split(".")
        if follows_preset(setting, before, now) and key in before.get(table, {}):
            settings[table] = settings[table] | {key: before[table][key]}
    return settings


def _as_json(settings: msgspec.Struct) -> Any:
    return msgspec.json.decode(msgspec.json.encode(settings, enc_hook=str))


def _spelt_out(key: str, value: Any) -> Any:
    """A class may be named alone or in a table."""
    return {"name": value} if key in ("strategy", "gradient_rule", "schedule") and isinstance(value, str) else value


def _without_rates(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_rates(item) for key, item in value.items() if key != "lr"}
    return [_without_rates(item) for item in value] if isinstance(value, list) else value
