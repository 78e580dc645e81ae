"""FedAvg by parameter name, so that clients may have been cut differently.

Floating-point tensors are averaged, weighted by sample counts. Others, such as BatchNorm's batch count, take their
largest value. Every sum runs in the order given, so callers fix that order, and never use the order of arrival.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

State = dict[str, Tensor]


class Share(NamedTuple):
    """One tensor's worth of some clients' training."""

    name: str
    tensor: Tensor
    samples: int
    #: The tensor is already multiplied by `samples`.
    weighted: bool = False


def pre_average(copies: Sequence[tuple[Mapping[str, Tensor], int]], precise: bool) -> State:
    """Merge a helper's copies, each given with its sample count. Their tensors may be overwritten.

    A tensor that several copies hold becomes their mean. If `precise`, it becomes their weighted sum in double
    precision, where it is all but always exact: the global model then does not depend on who served whom.
    """
    merged = {}
    for name in dict.fromkeys(name for state, _ in copies for name in state):
        held = [(state[name].detach(), samples) for state, samples in copies if name in state]
        (first, first_samples), *others = held
        if others and len({id(state[name]) for state, _ in copies if name in state}) == 1:  # The clients share it.
            first = first.to(summed_dtype(first)) * sum(samples for _, samples in held) if precise else first
        elif others and not _is_averaged(first):
            first = torch.stack([tensor for tensor, _ in held]).amax(0)
        elif others:
            scale = 1 if precise else 1 / sum(samples for _, samples in held)
            first = first.to(summed_dtype(first) if precise else first.dtype).mul_(first_samples * scale)
            for tensor, samples in others:
                first.add_(tensor, alpha=samples * scale)
        merged[name] = first
    return merged


def summed_dtype(tensor: Tensor) -> torch.dtype:
    """The type that sums of this tensor are kept in."""
    return torch.promote_types(tensor.dtype, torch.float64) if _is_averaged(tensor) else tensor.dtype


def fedavg(previous: Mapping[str, Tensor], shares: Iterable[Share], names: Iterable[str] = ()) -> State:
    """The new global model. A tensor without shares stays as it was.

    `names` may list the name of every share. Each sum then ends with its last, and leaves its memory to the next.
    """
    state = dict(previous)
    sums: State = {}
    samples: Counter[str] = Counter()
    awaited = Counter(names)

    def finish(name: str) -> None:
        total = sums.pop(name)
        state[name] = total.div_(samples[name]).to(previous[name].dtype) if name in samples else total

    for name, tensor, count, weighted in shares:
        if _is_averaged(tensor):
            if name not in sums:
                sums[name] = torch.zeros_like(tensor, dtype=summed_dtype(tensor))
            sums[name].add_(tensor, alpha=1 if weighted else count)
            samples[name] += count
        else:
            sums[name] = torch.maximum(sums.get(name, tensor), tensor)
        awaited[name] -= 1
        if not awaited[name]:
            finish(name)
    for name in list(sums):
        finish(name)
    return state


def weighted_mean(pairs: Iterable[tuple[float | None, float]]) -> float | None:
    """The mean of (value, weight) pairs. None rather than NaN, which JSON does not have."""
    known = [(value, weight) for value, weight in pairs if value is not None]
    total = sum(weight for _, weight in known)
    mean = sum(value * weight for value, weight in known) / total if total else math.nan
    return mean if math.isfinite(mean) else None


def first_not_finite(state: Mapping[str, Tensor], exempt: Collection[str] = ()) -> str | None:
    """The name of a tensor that holds NaN or infinity."""
    return next((name for name, tensor in state.items() if name not in exempt and not is_finite(tensor)), None)


def is_finite(tensor: Tensor) -> bool:
    # The sum is the quick test; only an overflow can fool it, and then the slow one decides.
    values = tensor.detach().coalesce().values() if tensor.is_sparse else tensor.detach()
    return not _is_averaged(values) or bool(values.sum().isfinite()) or bool(values.isfinite().all())


def _is_averaged(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()
