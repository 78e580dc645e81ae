"""Where a job's settings name code."""

from msgspec import Struct

from splitrt._job.extensions import is_own, name_of
from splitrt._job.settings import DataSettings, ModelSettings, Named, PlanSettings, TrainSettings, WireSettings


def functions(table: Struct) -> dict[str, str]:
    """By setting, the functions that a table of the job names."""
    named: dict[str, str | None] = {}
    if isinstance(table, ModelSettings):
        named = {"model.build": table.build, "model.blocks": table.blocks}
    elif isinstance(table, DataSettings):
        named = {f"data.{key}": getattr(table, key) for key in ("load", "test", "validate", "collate")}
    elif isinstance(table, TrainSettings):
        named = {"train.step": table.step, "train.loss": table.loss, "train.metric": table.metric}
        named["train.schedule"] = table.schedule if isinstance(table.schedule, str) else None
        named |= {f"train.metrics.{name}": reference for name, reference in table.metrics.items()}
    return {setting: reference for setting, reference in named.items() if reference is not None}


def extensions(table: Struct) -> dict[str, Named]:
    """By setting, the built-in or own classes that a table of the job names."""
    if isinstance(table, PlanSettings):
        return {"plan.planner": table.planner}
    if isinstance(table, WireSettings):
        return {"wire.codec": table.codec}
    if not isinstance(table, TrainSettings):
        return {}
    rule = {} if table.gradient_rule is None else {"train.gradient_rule": table.gradient_rule}
    callbacks = {f"train.callbacks[{index}]": named for index, named in enumerate(table.callbacks)}
    return {"train.strategy": table.strategy} | rule | callbacks


def references(table: Struct) -> dict[str, str]:
    """By setting, everything that a table names as "source:attribute"."""
    return functions(table) | {setting: name_of(named) for setting, named in extensions(table).items() if is_own(named)}
