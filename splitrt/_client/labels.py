"""`privacy.label_epsilon`: randomised response on a client's class labels, drawn from a key that never leaves it."""

import hashlib
import hmac
import math
import os
import secrets
from pathlib import Path
from typing import Any

import filelock
import numpy as np
import torch
from torch.utils.data import Dataset, Subset

from splitrt._data.classes import Renumbering, class_names
from splitrt._data.contents import LABEL_KEYS, label_key, replaced
from splitrt._data.seeds import seeded
from splitrt._data.stream import is_stream
from splitrt._data.view import View
from splitrt._errors import InputError
from splitrt._files import write_atomic
from splitrt._job.code import describe_failure
from splitrt._transport import messages as m

_KEY_BYTES = 32
_SETTING = "privacy.label_epsilon"


def respond(label: int, classes: int, epsilon: float, chance: bytes) -> int:
    """The label itself is e^ε times as likely as each of the others. `chance` is 16 uniform bytes or more."""
    others = (classes - 1) * math.exp(-epsilon)
    if int.from_bytes(chance[:8], "big") / 2**64 >= others / (1 + others):
        return label
    return (label + 1 + int.from_bytes(chance[8:16], "big") % (classes - 1)) % classes


def label_secret() -> bytes:
    """This account's key, made at its first use. It outlives runs, as each new draw would reveal the labels further."""
    state = Path(os.environ.get("XDG_STATE_HOME", ""))
    try:
        file = (state if state.is_absolute() else Path.home() / ".local" / "state") / "splitrt" / "label.key"
        if not file.exists():
            file.parent.mkdir(parents=True, exist_ok=True)
            with filelock.FileLock(file.with_suffix(".lock")):  # Clients on one machine start together.
                if not file.exists():
                    write_atomic(file, secrets.token_bytes(_KEY_BYTES), private=True)
        secret = file.read_bytes()
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{_SETTING} keeps a key on each client, which cannot be done here: {error}. "
            "Set XDG_STATE_HOME to a folder that lasts and that the client may write."
        ) from None
    if len(secret) != _KEY_BYTES:
        raise InputError(f"{file} is damaged. Restore it; or delete it, and all labels are drawn anew at another ε.")
    return secret


class RandomisedLabels(Dataset[Any]):
    """A client's training data as everything after it sees it: with each sample's one randomised label.

    A response follows from the secret and from the sample's row in the user's own dataset, so seeds, shares and
    restarts do not change it. Another list of labels or another ε gets an independent draw: with shared draws, a
    response that had changed would give its label away.
    """

    def __init__(self, dataset: Any, client: str, setup: m.Setup, secret: bytes) -> None:
        assert setup.privacy.label_epsilon
        self._dataset, self._client, self._epsilon = dataset, client, setup.privacy.label_epsilon
        #: Sentences on what the guarantee does not cover in this job.
        self.warnings = _doubts(setup)
        labels = self._all_labels()
        own, agreed = class_names(dataset), setup.data.classes
        self.classes = agreed or own
        self._renumber = Renumbering(own, agreed, client) if own and agreed and own != agreed else None
        self._count = len(self.classes) if self.classes else max(2, max(labels) + 1)
        if self.classes is None:
            self.warnings.append(
                f"{_SETTING} takes the number of classes from each client's largest label, which it therefore does "
                "not hide. List the classes in data.classes."
            )
        # Under a partition, all clients have the same dataset, and a sample keeps its response whoever it is dealt to.
        scope = ("" if setup.data.partition else client, self._epsilon, self._count, labels)
        self._key = hmac.digest(secret, repr(scope).encode(), "sha256")
        #: Tells this draw from others, and nothing about it.
        self.draw_name = self._chance("name")[:8].hex()
        self._rows = View(dataset).rows(np.arange(len(dataset)))
        self._order = self._secret_order() if setup.train.shuffle else np.arange(len(dataset))

    def __len__(self) -> int:
        return len(self._order)

    def __getitem__(self, index: int) -> Any:
        place = int(self._order[index])
        sample = self._dataset[place]
        sample = self._renumber(sample) if self._renumber else sample
        key = self._key_of(sample)
        label = self._number(sample[key])
        if label >= self._count:
            raise InputError(f"its label is beyond the {self._count} classes. List every class in data.classes.")
        if label < 0:  # It is no class, but tells the loss to ignore the sample.
            return sample
        response = respond(label, self._count, self._epsilon, self._chance(self._rows[place], label))
        return replaced(sample, {key: _like(sample[key], response)})

    def _chance(self, *about: object) -> bytes:
        return hmac.digest(self._key, repr(about).encode(), "sha256")

    def _secret_order(self) -> np.ndarray:
        """A helper knows the seed of the shuffle, and in data that is stored by class, a row's number is its label."""
        lots = hashlib.shake_256(self._chance("order", self._client)).digest(8 * len(self._dataset))
        return np.argsort(np.frombuffer(lots, "<u8"), kind="stable")

    def _all_labels(self) -> list[int]:
        """Of the user's own dataset, beneath any Subsets."""
        whole = self._dataset
        if is_stream(whole):
            raise InputError(
                f"{self._client}: {_SETTING} draws each sample's label once, and a stream does not tell which sample "
                "is which in a later pass. Return a dataset with a length and an index."
            )
        while type(whole) is Subset:
            whole = whole.dataset
        try:
            with seeded(0):
                first = whole[0]
                self._number(first[self._key_of(first)])
                return [self._number(label) for label in View(whole).targets()]
        except Exception as error:
            cause = str(error) if isinstance(error, InputError) else describe_failure(error)
            raise InputError(f"{self._client}: {cause}") from error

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


def _doubts(setup: m.Setup) -> list[str]:
    doubts = []
    if not setup.train.shuffle:
        doubts.append(
            f"With train.shuffle = false, a helper sees the samples in their stored order, which {_SETTING} does not "
            "hide. If that order goes by class, shuffle."
        )
    if setup.data.partition == "dirichlet":
        doubts.append(
            f'data.partition = "dirichlet" deals the samples by their true labels, and {_SETTING} does not hide '
            "which client has a sample."
        )
    return doubts
