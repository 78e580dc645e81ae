"""What a client can tell of its data without giving away a sample: its size and its classes."""

import contextlib
from collections import Counter
from typing import Any

from splitrt._clock import monotonic_ms
from splitrt._data.classes import class_names
from splitrt._data.contents import label_of, plain_label
from splitrt._data.seeds import derive_seed, seeded
from splitrt._data.stream import Stream
from splitrt._data.view import View, spread
from splitrt._types.data_stats import MOST_CLASSES, MOST_NAME_CHARACTERS, DataStats

#: A dataset that does not list its labels is read for them, if that takes no longer than this.
_READING_MS = 1000.0
#: The samples on which a dataset's list of labels is checked, and by which the time to read it all is judged.
_TRIAL_SAMPLES = 8


def take_census(dataset: Any, samples: int, *, is_share: bool, with_classes: bool) -> DataStats:
    """`is_share` if `data.partition` took the dataset out of a whole one."""
    stats = DataStats(samples=samples)
    if is_share:
        stats.loaded_samples = dataset.undivided_count if isinstance(dataset, Stream) else len(dataset.dataset)
    if not with_classes:
        return stats
    names = class_names(dataset)
    counts = _label_counts(dataset)
    if counts is not None and names and all(isinstance(label, int) and label < len(names) for label in counts):
        found = [(names[int(label)], count) for label, count in counts.items()]
    elif counts and all(_is_class(label, names) for label in counts):
        found = [(str(label), count) for label, count in counts.items()]
    else:
        found = []
    shown = [name for name, _ in found] if found else names
    if shown and len(shown) <= MOST_CLASSES:
        stats.classes = [name[:MOST_NAME_CHARACTERS] for name in shown]
        stats.class_samples = [count for _, count in found] or None
    return stats


def _is_class(label: int | str, names: list[str] | None) -> bool:
    """Any other text or number may be a transcript, a price or an id, which is as private as its sample."""
    return label in (names or ()) if isinstance(label, str) else label < MOST_CLASSES


def _label_counts(dataset: Any) -> dict[int | str, int] | None:
    """In the order of the labels. None unless each sample has one class, and they are quick to find."""
    if isinstance(dataset, Stream):
        return None
    # What is wrong with a sample is reported where it is trained on.
    with contextlib.suppress(Exception), seeded(derive_seed("census")):
        labels = _labels(dataset)
        if all(isinstance(label, int) for label in labels):
            labels = [label for label in labels if label >= 0]  # A negative label means "ignore".
        elif not all(isinstance(label, str) for label in labels):
            return None
        return dict(sorted(Counter(labels).items()))
    return None


def _labels(dataset: Any) -> list[Any]:
    """Those of all samples, or none if reading them would take too long."""
    view, count = View(dataset), len(dataset)
    trial = spread(count, _TRIAL_SAMPLES)
    began_ms = monotonic_ms()
    seen = [label_of(dataset[index]) for index in trial]
    reading_ms = (monotonic_ms() - began_ms) / len(trial) * count
    if not all(isinstance(label, int | str) for label in seen):
        return []
    listed = view.listed_targets()
    # A transform can make the samples' labels differ from the listed ones.
    if listed is not None and [plain_label(listed[index]) for index in trial] == seen:
        return [plain_label(label) for label in listed]
    # The first samples are the slowest to read, so the estimate gets some slack.
    if reading_ms > 10 * _READING_MS:
        return []
    labels = []
    for index in range(count):
        labels.append(label_of(dataset[index]))
        if monotonic_ms() - began_ms > _READING_MS:
            return []
    return labels
