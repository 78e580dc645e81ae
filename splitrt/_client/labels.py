"""`privacy.label_epsilon`: randomised response on a client's class labels, drawn from a key that never leaves it."""

import hashlib
import hmac
import itertools
import math
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from splitrt._client.secret import KEY_BYTES, key_file
from splitrt._data.classes import class_names, renumbering
from splitrt._data.contents import LABEL_KEYS, label_key
from splitrt._data.repeats import Repeats
from splitrt._data.stream import is_stream
from splitrt._data.view import View
from splitrt._errors import InputError
from splitrt._job.code import describe_failure
from splitrt._transport import messages as m
from splitrt._tree import unflatten

_SETTING = "privacy.label_epsilon"
#: torch's losses ignore a sample with this label. Any other negative number may be a class, as in -1 and +1.
_NO_LABEL = -100
#: Copies are taken for oversampling if one class has so many times as many of each sample as another.
_OVERSAMPLED = 1.5


def respond(label: int, classes: int, epsilon: float, chance: bytes) -> int:
    """The label itself is e^ε times as likely as each of the others. `chance` is 16 uniform bytes or more."""
    others = (classes - 1) * math.exp(-epsilon)
    if int.from_bytes(chance[:8], "big") / 2**64 >= others / (1 + others):
        return label
    return (label + 1 + int.from_bytes(chance[8:16], "big") % (classes - 1)) % classes


def label_secret() -> bytes:
    """This account's key, made at its first use. It outlives runs, as each new draw would reveal the labels further."""
    try:
        file = key_file("label")
        secret = file.read_bytes()
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{_SETTING} keeps a key on each client, which cannot be done here: {error}. "
            "Set XDG_STATE_HOME to a folder that lasts and that the client may write."
        ) from None
    if len(secret) != KEY_BYTES:
        raise InputError(f"{file} is damaged. Restore it; or delete it, and all labels are drawn anew at another ε.")
    return secret


class RandomisedLabels(Dataset[Any]):
    """A client's training data as everything after it sees it: with each sample's one randomised label.

    A response follows from the secret and from the sample's row in the user's own dataset, or that of its first
    copy, so seeds, shares, repeats and restarts do not change it. Another list of labels or another ε gets an
    independent draw: with shared draws, a response that had changed would give its label away.
    """

    def __init__(self, dataset: Any, client: str, setup: m.Setup, secret: bytes, shuffles: bool = True) -> None:
        assert setup.privacy.label_epsilon
        self._dataset, self._client, self._epsilon = dataset, client, setup.privacy.label_epsilon
        self._refuse_job(setup)
        self._view, agreed = View(dataset), setup.data.classes
        repeats = self._read_labels()
        labels = repeats.labels
        self._length = len(labels)
        self.classes = agreed or class_names(dataset)
        self._renumber = renumbering(dataset, agreed, client)
        #: The classes that the responses range over. The coordinator sees to it that all clients have the same.
        self.class_count = self._count_classes(labels)
        # Under a partition, all clients have the same dataset, and a sample keeps its response whoever it is dealt to.
        scope = ("" if setup.data.partition else client, self._epsilon, self.class_count, labels)
        self._key = hmac.digest(secret, repr(scope).encode(), "sha256")
        #: Tells this draw from others, and nothing about it.
        self.draw_name = self._chance("name")[:8].hex()
        rows = self._view.rows(np.arange(len(dataset)))
        self._rows, self._labels = repeats.first_copy[rows].tolist(), [labels[row] for row in rows]
        self._refuse_repeats(repeats, np.array(labels), is_share=setup.data.partition is not None)
        self._order = self._secret_order() if shuffles else np.arange(len(dataset))
        #: What the job's settings leave unhidden.
        self.warnings = [] if shuffles else [self._about_order(self._labels)]

    def require_same_samples(self) -> None:
        if (len(self._dataset), len(self._view.base)) != (len(self), self._length):
            raise InputError(
                f"{self._client}: the dataset's length has changed, and {_SETTING} would have to draw every label "
                "anew, which spends its ε again. Keep the samples the same during a run."
            )

    def __len__(self) -> int:
        return len(self._order)

    def __getitem__(self, index: int) -> Any:
        place = int(self._order[index])
        sample = self._dataset[place]
        key = self._key_of(sample)
        if self._number(sample[key]) != self._labels[place]:
            raise InputError(
                f"its label has changed since it was first read, and {_SETTING} draws once for each sample. "
                "Let an index always give the same sample."
            )
        sample = self._renumber(sample) if self._renumber else sample
        label = self._number(sample[key])
        if label == _NO_LABEL:
            return sample
        response = respond(label, self.class_count, self._epsilon, self._chance(self._rows[place], label))
        return unflatten(sample, {key: _like(sample[key], response)})

    def _chance(self, *about: object) -> bytes:
        return hmac.digest(self._key, repr(about).encode(), "sha256")

    def _secret_order(self) -> np.ndarray:
        """A helper knows the seed of the shuffle, and in data that is stored by class, a row's number is its label."""
        lots = hashlib.shake_256(self._chance("order", self._client)).digest(8 * len(self._dataset))
        return np.argsort(np.frombuffer(lots, "<u8"), kind="stable")

    def _refuse_job(self, setup: m.Setup) -> None:
        if is_stream(self._dataset):
            raise InputError(
                f"{self._client}: {_SETTING} draws each sample's label once, and a stream does not tell which sample "
                "is which in a later pass. Return a dataset with a length and an index."
            )
        if setup.data.partition == "dirichlet":
            raise InputError(
                f'data.partition = "dirichlet" deals the samples by their true labels, and {_SETTING} cannot hide '
                'which client has a sample. Set data.partition = "iid".'
            )

    def _read_labels(self) -> Repeats:
        """Of the user's own dataset, beneath any Subsets."""
        try:
            return Repeats(self._view.base, lambda sample: self._number(sample[self._key_of(sample)]))
        except Exception as error:
            cause = str(error) if isinstance(error, InputError) else describe_failure(error)
            raise InputError(f"{self._client}: {cause}") from error

    def _count_classes(self, labels: list[int]) -> int:
        count = len(self.classes) if self.classes else max(2, max(labels) + 1)
        # One label must not decide how many classes there are, as the responses show that.
        is_own_witness = not self.classes and count > 2 and labels.count(count - 1) == 1
        if count < 2 or is_own_witness or max(labels) >= count:
            raise InputError(
                f"{self._client}: {_SETTING} hides a label among all classes, and this client's data does not tell "
                "which those are. List them all in data.classes."
            )
        return count

    def _refuse_repeats(self, repeats: Repeats, labels: np.ndarray, *, is_share: bool) -> None:
        """A helper can count how often it sees a sample, which must say nothing of its label."""
        own = self._dataset.dataset if is_share else self._dataset
        rows = np.array(View(own).rows(np.arange(len(own))))
        _, uses = np.unique(repeats.first_use[rows], return_counts=True)
        firsts, copies = np.unique(repeats.first_copy[rows], return_counts=True)
        by_class = [copies[labels[firsts] == label].mean() for label in np.unique(labels[firsts])]
        if uses.min() < uses.max() or max(by_class) >= _OVERSAMPLED * min(by_class):
            raise InputError(
                f"{self._client}: the dataset repeats some samples more often than others, and {_SETTING} cannot hide "
                "what that tells of their labels. Give each sample once, and weigh the classes in train.loss."
            )
        if is_share and copies.min() > 1:
            raise InputError(
                f"{self._client}: the dataset repeats its samples, and data.partition would deal the copies to clients "
                f"that each draw a label of their own under {_SETTING}. Give each once, and raise train.local_epochs."
            )

    def _about_order(self, labels: list[int]) -> str:
        classes, runs = len(set(labels)), sum(1 for _ in itertools.groupby(labels))
        if 1 < classes == runs < len(labels) / 2:
            raise InputError(
                f"{self._client}: the samples are stored by class and not shuffled, so their order gives away the "
                f"labels that {_SETTING} is to hide. Set train.shuffle = true, or shuffle=True in your DataLoader."
            )
        return f"Without shuffling, a helper sees the samples in their stored order, which {_SETTING} does not hide."

    @staticmethod
    def _key_of(sample: Any) -> int | str:
        if (key := label_key(sample)) is None:
            raise InputError(
                f"{_SETTING} cannot tell which part of a sample is its label. "
                f"Return pairs (input, label), or dicts with one of the keys {', '.join(LABEL_KEYS)}."
            )
        return key

    @staticmethod
    def _number(label: Any) -> int:
        while hasattr(label, "tolist") or (isinstance(label, list) and len(label) == 1):
            label = label[0] if isinstance(label, list) else label.tolist()
        if isinstance(label, int | float) and label < 0 and label != _NO_LABEL and label % 1 == 0:
            raise InputError(
                f"{_SETTING} cannot protect the label {label}. Number the classes from 0, and turn them into -1 and +1 "
                f"in train.loss if it needs those. Give {_NO_LABEL} to a sample that has no label."
            )
        if isinstance(label, int) or (isinstance(label, float) and label in (0, 1)):
            return int(label)
        raise InputError(
            f"{_SETTING} needs one class number as each sample's label. It cannot protect text, real numbers, "
            "probabilities, or a label for each token or pixel. Number the classes, or leave the setting out."
        )


def _like(label: Any, number: int) -> Any:
    """`number` in the form that the dataset gives its labels."""
    if isinstance(label, torch.Tensor):
        return torch.full_like(label, number)
    if isinstance(label, np.ndarray):
        return np.full_like(label, number)
    return [_like(label[0], number)] if isinstance(label, list) else type(label)(number)
