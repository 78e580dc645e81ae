"""The coordinator's side of frozen weights: telling a device which to hold, and sending those that it asks for.

They go straight from the model's tensors, a few pieces ahead of what the device has taken.
"""

import hashlib
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from splitrt._coordinator.aggregation.global_model import GlobalModel
from splitrt._coordinator.fleet.member import Member
from splitrt._coordinator.plans.job_choices import may_round_frozen
from splitrt._hardware.tensor_bytes import as_bytes
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob
from splitrt._transport.instructions import Send
from splitrt.codecs._frozen import PIECE_BYTES, may_be_rounded
from splitrt.codecs._wire import decode

#: So many messages of pieces are under way to a device at once.
_WINDOW = 4
#: Tiny weights share a message, up to this many.
_MOST_PIECES = 1024


class FrozenSender:
    """Messages in, instructions out. It keeps each `Member`'s `frozen` and `stored` up to date."""

    def __init__(self, model: GlobalModel) -> None:
        self._model = model
        self._digests: dict[tuple[str, bool], str] = {}
        #: By a device's key: what it has been told to hold, which is all that it may ask for; and what is on its way.
        self._granted: dict[str, set[m.FrozenWeight]] = defaultdict(set)
        self._streams: dict[str, Iterator[Send]] = {}

    def ask_for_stored(self, member: Member) -> Iterator[Send]:
        cutting = self._model.cutting
        if cutting.job.wire.cache_frozen and cutting.outline.frozen:
            yield Send(member.name, m.ListStored([self._digest(name) for name in cutting.outline.frozen]))

    def hold(self, member: Member, names: Sequence[str], *, rounds: bool) -> Iterator[Send]:
        """What the device has on its disk is taken as it is there, as the plan has counted on that."""
        if set(names) != member.frozen:
            lacking = [name for name in names if name not in member.frozen]
            new = [self._describe(name, member.stored.get(name, rounds)) for name in lacking]
            self._granted[member.key].update(new)
            member.frozen = set(names)
            yield Send(member.name, m.Hold(list(names), new))

    def answer(self, member: Member, message: m.Stored | m.Fetch | m.Taken) -> Iterator[Send]:
        if isinstance(message, m.Stored):
            self._note_stored(member, message)
            return
        if isinstance(message, m.Fetch):
            granted = filter(self._granted[member.key].__contains__, message.weights)
            self._streams[member.key] = (
                Send(member.name, m.Pieces(message.number), each) for each in self._stream(granted)
            )
        yield from islice(self._streams.get(member.key, ()), _WINDOW if isinstance(message, m.Fetch) else 1)

    def forget(self, key: str) -> None:
        self._granted.pop(key, None)
        self._streams.pop(key, None)

    def _note_stored(self, member: Member, message: m.Stored) -> None:
        may_round = member.role == "client" and may_round_frozen(self._model.cutting.job)
        is_rounded = dict.fromkeys(message.rounded if may_round else (), True) | dict.fromkeys(message.exact, False)
        exact = {name: digest for (name, rounded), digest in self._digests.items() if not rounded}
        member.stored = {name: is_rounded[digest] for name, digest in exact.items() if digest in is_rounded}

    def _describe(self, name: str, rounds: bool) -> m.FrozenWeight:
        weight = self._model.state[name]
        rounded, file = rounds and may_be_rounded(weight), None
        if self._model.cutting.job.wire.cache_frozen:
            file = f"{self._digest(name)}.{self._digest(name, rounded=True)}" if rounded else self._digest(name)
        return m.FrozenWeight(name, str(weight.dtype).removeprefix("torch."), tuple(weight.shape), rounded, file)

    def _digest(self, name: str, *, rounded: bool = False) -> str:
        """Of the bytes that a device has once it has decoded them."""
        if (name, rounded) not in self._digests:
            digest = hashlib.sha256()
            for piece in self._model.pieces(name, rounded=rounded):
                digest.update(as_bytes(decode(piece).tensor).data)
            self._digests[name, rounded] = digest.hexdigest()
        return self._digests[name, rounded]

    def _stream(self, weights: Iterable[m.FrozenWeight]) -> Iterator[list[Blob]]:
        blobs: list[Blob] = []
        size_bytes = 0
        for weight in weights:
            for piece in self._model.pieces(weight.name, rounded=weight.rounded):
                blobs.append(piece)
                size_bytes += piece.size_bytes
                if size_bytes >= PIECE_BYTES or len(blobs) == _MOST_PIECES:
                    yield blobs
                    blobs, size_bytes = [], 0
        if blobs:
            yield blobs
