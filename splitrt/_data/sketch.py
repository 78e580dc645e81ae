"""A few bits that are the same for two copies of a dataset, and unrelated for two datasets."""

import contextlib
import hashlib
import itertools
import math
import zlib
from collections.abc import Callable
from numbers import Real
from typing import Any

import numpy as np
import torch

from splitrt._data.contents import label_of, leaves, plain_label, without_label
from splitrt._data.seeds import seeded, without_chance
from splitrt._data.stream import Stream
from splitrt._data.view import View, spread

#: The samples that are read. Each pair of neighbours gives two bits.
_SAMPLES = 27
_STEPS_PER_DOUBLING = 16
#: A sketch begins with so many bits for the labels, of which the first says whether the others count.
_LABEL_BITS = 12
#: The share of the inputs' bits that another machine's rounding may flip. Other data flips a quarter or more.
_NOISE = 1 / 8


def sketch_of_whole(share: Any, *, with_labels: bool) -> list[bool]:
    """Bits for the labels, and then for the inputs. Either count only if they can be read alike twice."""
    labels, inputs = [], []
    with contextlib.suppress(Exception):  # What is wrong with a sample is reported where it is trained on.
        reads = _read_twice(share)
        inputs = _input_bits(_steady(reads, without_label))
        if with_labels:
            labels = _label_bits(share, [total for total, _ in _steady(reads, label_of)])
    return [bool(labels), *(labels or [False] * (_LABEL_BITS - 1)), *inputs]


def is_same(one: list[bool], other: list[bool]) -> bool | None:
    """None if the sketches have nothing to be compared by."""
    verdicts = []
    if all(each and each[0] for each in (one, other)):
        verdicts.append(one[:_LABEL_BITS] == other[:_LABEL_BITS])
    if flips := [mine != theirs for mine, theirs in zip(one[_LABEL_BITS:], other[_LABEL_BITS:], strict=False)]:
        verdicts.append(sum(flips) <= _NOISE * len(flips))
    return all(verdicts) if verdicts else None


def _read_twice(share: Any) -> list[list[Any]]:
    if isinstance(share, Stream):
        return [seeded(0)(share.undivided_head)(_SAMPLES) for _ in range(2)]
    with without_chance(share.dataset) as read:
        return [[read(row) for row in spread(len(share.dataset), _SAMPLES)] for _ in range(2)]


def _steady(reads: list[list[Any]], part: Callable[[Any], Any]) -> list[tuple[float, float]]:
    """The sums of that part of each sample, or none if two reads differ in them."""
    with contextlib.suppress(TypeError, ValueError):  # An array of objects has no sum.
        first, second = ([_sums(part(sample)) for sample in samples] for samples in reads)
        return first if np.allclose(first, second, rtol=1e-5, atol=0) else []
    return []


def _input_bits(sums: list[tuple[float, float]]) -> list[bool]:
    """Which of two samples has the larger checksum, and a sample's magnitude. Unlike a hash, that survives rounding."""
    bits = []
    for place, ((first, _), (second, magnitude)) in enumerate(itertools.pairwise(sums), 1):
        # The offset differs by sample. Else a magnitude that all share could lie on a boundary, and flip all bits.
        step = math.floor(_STEPS_PER_DOUBLING * math.log2(magnitude or 1) + place * math.sqrt(2))
        bits += [first > second, step % 2 == 1]
    return bits


def _label_bits(share: Any, totals: list[float]) -> list[bool]:
    """A hash of the labels that are whole numbers, and of the others' order. None for labels that are all alike."""
    listed = [] if isinstance(share, Stream) else map(plain_label, View(share.dataset).listed_targets() or [])
    whole = [label for label in listed if isinstance(label, int)] + [int(total) for total in totals if total % 1 == 0]
    if len({*whole, *totals}) < 2:
        return []
    digest = hashlib.sha256(repr((whole, np.argsort(totals, kind="stable").tolist())).encode()).digest()
    return [byte % 2 == 1 for byte in digest[: _LABEL_BITS - 1]]


def _sums(inputs: Any) -> tuple[float, float]:
    """A checksum, and the sum of the values' sizes."""
    total = magnitude = 0.0
    for leaf in leaves(inputs):
        if isinstance(leaf, str | bytes):
            continue  # Text may be a file's path, which differs from machine to machine.
        values = leaf.detach().cpu().to_dense().double() if isinstance(leaf, torch.Tensor) else leaf
        flat = np.asarray([values] if isinstance(values, Real) else values, dtype=np.float64).ravel()
        flat = np.where(np.isfinite(flat), flat, 0)
        # The weights keep samples apart that were all normalised to one mean.
        total += float(np.sum(flat * np.cos(np.arange(flat.size))))
        magnitude += float(np.abs(flat).sum())
    texts = (leaf for leaf in leaves(inputs) if isinstance(leaf, str | bytes))
    return total or sum(zlib.crc32(repr(text).encode()) for text in texts), magnitude
