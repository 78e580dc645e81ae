"""Whether two versions of a job's code compute the same, judged without the data and without the whole model."""

import math
import platform
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from splitrt._data.seeds import seeded
from splitrt._errors import InputError
from splitrt._model.batch.synthesize import synthesize
from splitrt._model.parts.part import Part, as_received
from splitrt._model.parts.skeleton import Skeleton
from splitrt._types.batch import Example
from splitrt._types.outline import Behaviour
from splitrt._words import some

#: Of a mark's own size. Another processor rounds otherwise.
_TOLERANCE, _TOLERANCE_ELSEWHERE = 1e-3, 2e-2


def observe(skeleton: Skeleton, example: Example, mapped: list[str] | None = None) -> Behaviour:
    """Run a made-up batch forward, holding only the smallest parts of a client and one more layer at a time."""
    outline = skeleton.outline
    layers, mapped = outline.layers, outline.mapped if mapped is None else mapped
    a, b = max(outline.widest_cuts(), key=lambda cuts: cuts[1] - cuts[0])

    def parts(*ranges: tuple[int, int]) -> list[Part]:
        state = skeleton.made_up_state((name for span in ranges for name in outline.names(*span)), mapped)
        return skeleton.parts(ranges, state, "cpu", adopt=True)

    first, last = parts((0, a), (b, len(layers)))
    marks: list[tuple[str, list[float]]] = []
    without_chance = None
    values = synthesize(example)
    with seeded(0), torch.enable_grad():
        for start, stop in pairwise([0, *outline.edges(a, b), len(layers)]):
            part = first if start == 0 else last if start == b else parts((start, stop))[0]
            before = torch.get_rng_state()
            result = part(values, None)
            values = as_received([result.loss] if part is last else result)
            if without_chance is None and not torch.equal(before, torch.get_rng_state()):
                without_chance = len(marks)
            marks.append((layers[stop - 1].name, _mark(values)))
    return Behaviour(example, marks, _platform(), len(marks) if without_chance is None else without_chance, mapped)


def require_behaviour(expected: Behaviour, skeleton: Skeleton, files: list[str], memory_bytes: int) -> None:
    """On a device whose `files` are not the coordinator's. One too small for a layer makes do with the warning."""
    held = (set(each.state).difference(expected.mapped if skeleton.maps else ()) for each in skeleton.outline.layers)
    largest_bytes = max(sum(skeleton.slots[name].nbytes for name in names) for names in held)
    if largest_bytes <= memory_bytes and (layer := difference(expected, skeleton)):
        raise InputError(
            f"Its {some(files)} is not the coordinator's, and computes something else from layer {layer} on. "
            "Copy the job's present code to it."
        )


def difference(expected: Behaviour, skeleton: Skeleton) -> str | None:
    """The first layer whose results are not the expected ones."""
    actual = observe(skeleton, expected.example, expected.mapped)
    is_alike = actual.platform == expected.platform
    count = len(expected.marks) if is_alike else expected.marks_without_chance
    tolerance = _TOLERANCE if is_alike else _TOLERANCE_ELSEWHERE
    for (name, wanted), (_, got) in zip(expected.marks[:count], actual.marks, strict=False):
        if any(abs(ours - theirs) > tolerance * wanted[0] for ours, theirs in zip(wanted, got, strict=True)):
            return name
    return None if len(actual.marks) == len(expected.marks) else actual.marks[-1][0]


def _mark(values: Sequence[Tensor]) -> list[float]:
    """The typical size of the values, and a sum of that size in which each value has its own weight."""
    floats = [tensor.detach().double().flatten() for tensor in values if tensor.is_floating_point()]
    # Masks hold infinities, or numbers so large that they would drown the rest.
    flat = torch.cat([torch.zeros(1, dtype=torch.float64), *floats])
    flat = flat.where(flat.abs() < 1e30, 0)
    weights = torch.arange(len(flat), dtype=torch.float64).cos()
    return [float(flat.square().mean().sqrt()), float(flat @ weights) / math.sqrt(len(flat))]


def _platform() -> str:
    return f"{platform.machine()} {torch.backends.cpu.get_cpu_capability()} torch {torch.__version__}"
