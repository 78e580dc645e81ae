"""From `--vary` and `--seeds` to the runs of a sweep."""

import hashlib
import itertools
import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from splitrt._errors import InputError
from splitrt._limits import SWEEP_RUNS

_SEED = "train.seed"
#: A quoted string, a bracket, a comma, or a stretch of anything else.
_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|[\[\]{},]|[^\[\]{},"']+|.""", re.DOTALL)
_UNSAFE_IN_A_NAME = re.compile(r"[^A-Za-z0-9.+-]+")
_LONGEST_NAME, _DIGEST_CHARACTERS = 100, 8


@dataclass(frozen=True)
class GridPoint:
    """One run of a sweep."""

    #: Its folder inside the sweep's. It depends on no other point, so a grid can grow.
    name: str
    #: What sets it apart, as the user wrote it. Points that differ only in their seed have the same.
    labels: Mapping[str, str]
    #: What `--set` would take for it.
    overrides: Sequence[str]

    def with_seed(self, seed: int) -> "GridPoint":
        name = "_".join(filter(None, (self.name, f"seed-{seed}")))
        return GridPoint(name, self.labels, [*self.overrides, f"{_SEED}={seed}"])


def grid_points(
    varied: Sequence[str], seeds: str | None, own_seed: int, label: Callable[[dict[str, str]], dict[str, str]] = dict
) -> list[GridPoint]:
    """Every combination of the values with the first seed, then with the second, so that a part is a fair sample.

    `label` gives what stands for a combination's values, by setting, in the table and in a folder's name.
    """
    axes = _axes(varied)
    if _SEED in axes:
        if seeds is not None:
            raise InputError(f"--seeds and --vary {_SEED} both give the seeds. Remove one.")
        seeds = ",".join(axes.pop(_SEED))
    elif not axes and seeds is None:
        raise InputError("Say what to vary, such as --vary train.optimizer.lr=0.01,0.1 or --seeds 0,1,2.")
    numbers = parse_seeds(seeds, own_seed)
    count = len(numbers) * math.prod(map(len, axes.values()))
    if count > SWEEP_RUNS:
        raise InputError(f"That makes {count:,} runs, and a sweep may have {SWEEP_RUNS:,}. Give fewer values.")
    combinations = [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]
    points = []
    for values in combinations:
        labels = label(values)
        points.append(GridPoint(_folder_name(labels), labels, [f"{key}={value}" for key, value in values.items()]))
    return [point.with_seed(seed) for seed in numbers for point in points]


def parse_seeds(text: str | None, own_seed: int) -> list[int]:
    if text is None:
        return [own_seed]
    words = text.replace(",", " ").split()
    if not words or not all(re.fullmatch(r"[0-9]{1,19}", word) for word in words):
        raise InputError(f"--seeds takes whole numbers with commas between them, such as 0,1,2, not {text!r}.")
    seeds = [int(word) for word in words]
    if len(set(seeds)) < len(seeds):
        raise InputError(f"--seeds {text} has a seed twice. Give each once.")
    return seeds


def _axes(varied: Sequence[str]) -> dict[str, list[str]]:
    axes: dict[str, list[str]] = {}
    for text in varied:
        setting, equals, values = (part.strip() for part in text.partition("="))
        if not (setting and equals and values):
            raise InputError(f"--vary {text}: write it as table.key=A,B, such as train.optimizer.lr=0.01,0.1.")
        if setting in axes:
            raise InputError(f"--vary has {setting} twice. Give all of its values at once, with commas between them.")
        axes[setting] = _split_values(values)
    return axes


def _split_values(text: str) -> list[str]:
    """At the commas that are outside all brackets and quotes."""
    values, depth = [""], 0
    for token in _TOKEN.findall(text):
        depth += (token in "[{") - (token in "]}")
        if token == "," and depth <= 0:
            values.append("")
        else:
            values[-1] += token
    return [value.strip() for value in values]


def _folder_name(labels: Mapping[str, str]) -> str:
    """Such as codec-int8_lr-0.01. A digest stands in for whatever a file's name cannot hold."""
    pairs = sorted(labels.items())
    words = [f"{setting.rpartition('.')[2].replace('_', '-')}-{value}" for setting, value in pairs]
    name = "_".join(_UNSAFE_IN_A_NAME.sub("-", word).strip("-") for word in words)
    if name == "_".join(words) and len(name) <= _LONGEST_NAME:
        return name
    return f"{name[:_LONGEST_NAME]}-{hashlib.sha256(ascii(pairs).encode()).hexdigest()[:_DIGEST_CHARACTERS]}"
