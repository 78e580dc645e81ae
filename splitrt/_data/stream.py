"""An IterableDataset, made to give any stretch of any pass again, so that a redone round sees the same data."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from torch.utils.data import DataLoader, IterableDataset

from splitrt._clock import monotonic_ms
from splitrt._data.contents import fingerprint
from splitrt._data.seeds import RandomState, derive_seed
from splitrt._errors import InputError
from splitrt._job.code import describe_failure


class Patience(NamedTuple):
    """How far a stream is read in search of its end."""

    samples: int
    duration_ms: float


#: The first is for when training can go on without the stream's length, and the second for when it cannot.
BRIEF = Patience(100_000, 10_000)
LONG = Patience(2_000_000, 60_000)
#: The samples by which two passes are compared.
_COMPARED = 8


def is_stream(dataset: Any) -> bool:
    """By name, as the IterableDataset of Hugging Face's `datasets` does not always derive from torch's."""
    return any(kind.__name__ == "IterableDataset" for kind in type(dataset).__mro__)


def without_loader(opened: Any) -> Any:
    return opened.dataset if isinstance(opened, DataLoader) else opened


def _own_length(dataset: Any) -> int | None:
    try:
        return len(dataset)
    except (TypeError, NotImplementedError):
        return None


class StreamShare(NamedTuple):
    """One client's part of a stream: a seeded one of every `clients` samples in a row."""

    place: int
    clients: int
    seed: int

    def holds(self, position: int) -> bool:
        block, offset = divmod(position, self.clients)
        # Turned for each block, or labels that repeat in a cycle would give each client one class.
        return (offset + derive_seed(self.seed, block)) % self.clients == self.place

    def of(self, samples: int) -> int:
        blocks = samples // self.clients
        return blocks + sum(map(self.holds, range(blocks * self.clients, samples)))


class Stream(IterableDataset[Any]):
    """A user's IterableDataset, with a place in it.

    Reading on from that place costs nothing extra, and going back starts the pass again. Each pass has its own seeded
    random numbers. A dataset that remembers its earlier passes is made anew with `reopen`, and played up to the place.
    """

    def __init__(
        self,
        dataset: Any,
        owner: str,
        seed: int,
        reopen: Callable[[], Any] | None = None,
        share: StreamShare | None = None,
    ) -> None:
        #: The DataLoader that the user gave it in.
        self.loader = dataset if isinstance(dataset, DataLoader) else None
        self.dataset = without_loader(dataset)
        #: The samples in a pass, once `measure` or a read has found its end.
        self.count: int | None = None
        #: A stream that was made anew for a later round takes its seeds and `set_epoch` on from this pass.
        self.first_pass = 0
        self._owner, self._seed, self._reopen, self._share = owner, seed, reopen, share
        self._own_length = _own_length(self.dataset)
        self._seen: int | None = None
        #: The samples in a pass over all clients' shares, once one has ended.
        self.undivided_count: int | None = None
        self._remembers = False
        self._reshuffles = False
        self._samples: Iterator[Any] | None = None
        self._random = RandomState(seed)
        self._epoch = self._position = 0

    def reshuffle_each_pass(self) -> None:
        """Tell a dataset that has `set_epoch` the number of each pass."""
        self._reshuffles = hasattr(self.dataset, "set_epoch")

    def recount(self) -> bool:
        """Whether the dataset's `__len__` has changed since the last call. The stream is then measured anew."""
        before, self._own_length = self._own_length, _own_length(self.dataset)
        if before != self._own_length:
            self.count = self._seen = self._samples = None
        return before != self._own_length

    def stated_length(self) -> int | None:
        """What the dataset's `__len__` says, unless it has been seen to give more."""
        if (stated := _own_length(self.dataset)) is None:
            return None
        stated = self._share.of(stated) if self._share else stated
        return stated if stated >= (self._seen or 0) else None

    def measure(self, patience: Patience) -> None:
        """Look for the end, and find out whether a pass can be repeated. Only the first call reads anything."""
        if self._seen is not None:
            return
        head = self._head()
        deadline_ms = monotonic_ms() + patience.duration_ms
        with self._reading() as samples:
            for _ in samples:
                if self._position > patience.samples or monotonic_ms() > deadline_ms:
                    break
            else:
                self.count = self._position
        self._seen = self._position
        if self._head() == head:
            return
        if self.count and not self._position:
            raise InputError(
                f"{self._owner}: the stream is empty when it is read a second time. "
                "Make its __iter__ start from the beginning each time."
            )
        self._remembers = self._reopen is not None
        self._remembers = self._remembers and self._head() == head
        if self._share and not self._remembers:
            raise InputError(
                f"{self._owner}: the stream gives other samples each time that it is opened, so the clients' shares "
                "would overlap. Seed its random generator, or remove data.partition."
            )

    def length(self, fix: str) -> int:
        """The samples in a pass. `fix` is the advice for a stream that does not end."""
        self.measure(LONG if self.stated_length() is None else BRIEF)
        length = self.stated_length() if self.count is None else self.count
        if length is None:
            raise InputError(f"{self._owner}: the stream had not ended after {self._seen:,} samples. {fix}")
        return length

    def __len__(self) -> int:
        return self.length("Make it end, or give it a __len__ that is true.")

    def __iter__(self) -> Iterator[Any]:
        for position in itertools.count():
            samples = self.read(0, position, 1)
            if not samples:
                return
            yield samples[0]

    def read(self, epoch: int, start: int, count: int) -> list[Any]:
        """`count` samples of a pass from `start` on, or fewer if it ends."""
        if self._samples is None or (epoch, start) < (self._epoch, self._position):
            self._rewind(0 if self._remembers else epoch)
        while self._epoch < epoch:
            if self._remembers:
                self._skip(self.count or self.stated_length() or 0, and_end=True)
            self._begin(self._epoch + 1 if self._remembers else epoch)
        self._skip(start)
        with self._reading() as samples:
            found = list(itertools.islice(samples, count))
        if len(found) < count and self.count is None:
            self.count = self._position
        return found

    def undivided_head(self, count: int) -> list[Any]:
        """The first samples of the whole stream, from a fresh copy, so that this one is not disturbed."""
        return list(itertools.islice(without_loader(self._reopen()), count)) if self._reopen else []

    def _head(self) -> bytes:
        self._rewind(0)
        with self._reading() as samples:
            return b"".join(fingerprint(sample) for sample in itertools.islice(samples, _COMPARED))

    def _rewind(self, epoch: int) -> None:
        if self._remembers and self._reopen:
            self.dataset = without_loader(self._reopen())
        self._begin(epoch)

    def _begin(self, epoch: int) -> None:
        self._epoch, self._position = epoch, 0
        self._random = RandomState(derive_seed(self._seed, self.first_pass + epoch))
        self._samples = self._one_pass(epoch)

    def _one_pass(self, epoch: int) -> Iterator[Any]:
        if self._reshuffles:
            self.dataset.set_epoch(self.first_pass + epoch)
        position = -1
        for position, sample in enumerate(self.dataset):
            if self._share is None or self._share.holds(position):
                self._position += 1
                yield sample
        self.undivided_count = position + 1

    def _skip(self, position: int, and_end: bool = False) -> None:
        """`and_end` asks for one more, which runs what the dataset does after its last sample."""
        count = max(position - self._position, 0) + and_end
        if count:
            with self._reading() as samples:
                for _ in itertools.islice(samples, count):
                    pass

    @contextlib.contextmanager
    def _reading(self) -> Iterator[Iterator[Any]]:
        assert self._samples is not None
        try:
            with self._random.in_use():
                yield self._samples
        except Exception as error:
            self._samples = None
            raise InputError(f"{self._owner}, sample {self._position}: {describe_failure(error)}") from error
