"""`train.preset`, and which of the settings that trade exactness for speed go together."""

from collections.abc import Iterator
from typing import Any

from splitrt._job.extensions import name_of
from splitrt._job.settings import Job

#: These judge or bound each client's model by itself.
_NEED_SEPARATE_MODELS = ("FedMedian", "FedTrimmedMean", "DPFedAvg")


def apply_preset(raw: dict[str, Any]) -> None:
    """Fill in what the job leaves open, except for what its own settings rule out."""
    train = raw.get("train")
    if not isinstance(train, dict) or train.get("preset") != "fast":
        return
    if not _why_not_shared(train.get("strategy"), train.get("round_deadline_s")):
        train.setdefault("variant", "v2")
    if train.get("pace") != "lockstep":
        train.setdefault("staleness", 1)
    if isinstance(wire := raw.setdefault("wire", {}), dict):
        wire.setdefault("codec", "lossy")
        wire.setdefault("keep_activations", True)


def approximations(job: Job) -> list[str]:
    """The settings in force by which the weights differ from those of plain PyTorch, beyond rounding."""
    train, codec = job.train, name_of(job.wire.codec)
    settings = {
        'train.preset = "fast"': train.preset == "fast",
        'train.variant = "v2"': train.variant == "v2",
        "train.staleness = 1": train.staleness,
        "train.balance = true": train.balance,
        "train.mixed_precision = true": train.mixed_precision,
        "train.cpu_bfloat16 = true": train.cpu_bfloat16,
        f'wire.codec = "{codec}"': codec not in ("auto", "none"),
    }
    return [setting for setting, is_on in settings.items() if is_on]


def speed_up_problems(job: Job) -> Iterator[str]:
    train = job.train
    if train.variant == "v2" and (reason := _why_not_shared(train.strategy, train.round_deadline_s)):
        yield f'train.variant = "v2" shares part-2 among a helper\'s clients, {reason}, or set train.variant = "v1".'
    if train.pace == "lockstep" and train.staleness:
        yield (
            "train.staleness = 1 starts a batch before the last has ended, which lockstep forbids. "
            'Set train.pace = "free", or train.staleness = 0.'
        )
    if train.pace == "lockstep" and train.balance:
        yield (
            "train.balance gives faster clients more batches, but in lockstep each batch waits for the slowest. "
            'Set train.pace = "free", or train.balance = false.'
        )


def _why_not_shared(strategy: object, deadline_s: object) -> str | None:
    name = strategy.get("name") if isinstance(strategy, dict) else strategy
    if name in _NEED_SEPARATE_MODELS:
        return f"but {name} needs each client's own model. Choose another train.strategy"
    if deadline_s is not None:
        return "so one late client would make them all miss train.round_deadline_s. Remove the deadline"
    return None
