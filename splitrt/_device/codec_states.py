"""Carries the user's codec from a client's round to its next, by way of the client's state.

With error feedback that state is much of a batch's activations and gradients, which the coordinator must not see. So
it leaves a device only encrypted, under one of two keys of the client's: its own, or the one that it gives its helpers.
"""

import hmac
import os
from collections.abc import Callable, Sequence
from contextlib import suppress

import torch
from torch import Tensor

from splitrt._device.crossing import CutCodec
from splitrt._hardware.checksum import checksum
from splitrt._hardware.tensor_bytes import bytes_of
from splitrt._model.building.tensor_slots import State
from splitrt._transport.blobs import Blob
from splitrt._transport.limits import WireError
from splitrt._transport.messages import MOST_PROBLEM_CHARACTERS, MOST_WARNINGS, Placement
from splitrt.codecs._own import OwnCodec
from splitrt.codecs._wire import decode, plain

_KEY_BYTES, _NONCE_BYTES = 32, 12


class ClientCodecs:
    """One client's codecs on this device during a wave. Open them before their first use.

    An instance's state is named "CODEC/INDEX/CUT/PLACE/0", or "/1" for a gradient's, so it is not found again once the
    codec is another or the cut has moved.
    """

    def __init__(
        self, placement: Placement, number: int, own: OwnCodec | None, saved: State, warn: Callable[[str], None]
    ) -> None:
        self.client, self.round, self._warn = placement.client, number, warn
        self.cuts = [CutCodec(placement.codec, own, index) for index in range(len(placement.cuts))]
        self._prefixes = [f"{own and own.checksum}/{index}/{cut}/" for index, cut in enumerate(placement.cuts)]
        #: For each cut: the states that are still to be restored, and the checksums of those last received or sent.
        self._saved = [{name: each for name, each in saved.items() if name.startswith(at)} for at in self._prefixes]
        self._checksums = list(map(_checksums, self._saved))
        self._key: bytes | None = None

    def go_on_from(self, earlier: "ClientCodecs") -> None:
        """Instances that are still here go on if the state is theirs, and so keep what cannot be saved."""
        for index, prefix in enumerate(self._prefixes):
            if (prefix, self._checksums[index]) == (earlier._prefixes[index], earlier._checksums[index]):
                self.cuts[index].instances, self._saved[index] = earlier.cuts[index].instances, {}

    def open_on_client(self, secret: bytes) -> list[Blob]:
        """Returns the helper's key."""
        own, helpers = (
            hmac.digest(secret, f"{role}/{self.client}".encode(), "sha256") for role in ("client", "helper")
        )
        self._open(own)
        return [plain(_tensor(helpers), kind="codec")]

    def open_on_helper(self, arrived: Sequence[Blob]) -> Sequence[Blob]:
        """With the key, if that follows these activations. Returns them without it."""
        if not arrived or arrived[-1].layout.kind != "codec":
            return arrived
        if (arrived[-1].layout.dtype, arrived[-1].layout.size_bytes) != ("uint8", _KEY_BYTES):
            raise WireError("the key to its codec's state is damaged")
        self._open(bytes(bytes_of(decode(arrived[-1]).tensor)))
        return arrived[:-1]

    def save(self) -> State:
        saved: State = {}
        for index, (prefix, codec) in enumerate(zip(self._prefixes, self.cuts, strict=True)):
            own = {
                f"{prefix}{place}/{is_gradient:d}": _encrypted(self._key, data)
                for (place, is_gradient), instance in codec.instances.items()
                if self._key and (data := instance.save(self._warn))
            }
            self._checksums[index] = _checksums(own)
            saved |= own
        return saved

    def _open(self, key: bytes) -> None:
        self._key = key
        for codec, saved in zip(self.cuts, self._saved, strict=True):
            while saved:
                name, state = saved.popitem()
                place, is_gradient = map(int, name.split("/")[-2:])
                if (data := _decrypted(key, state)) is None:
                    self._warn(
                        f"The codec of {self.client} starts afresh, as that client no longer has the key to its state. "
                        "Keep its ~/.local/state/splitrt/codec.key, or set XDG_STATE_HOME to a folder that lasts."
                    )
                elif instance := codec.own(place, is_gradient=bool(is_gradient)):
                    instance.restore(data)


class CodecStates:
    """The codecs that each client last finished a wave with on this device."""

    def __init__(self, own: OwnCodec | None) -> None:
        self._own = own
        self._kept: dict[str, ClientCodecs] = {}
        self._warnings: list[str] = []

    def take(self, placement: Placement, round_number: int, saved: State) -> ClientCodecs:
        codecs = ClientCodecs(placement, round_number, self._own, saved, self._warnings.append)
        if (kept := self._kept.pop(placement.client, None)) and kept.round < round_number:
            codecs.go_on_from(kept)
        return codecs

    def keep(self, codecs: ClientCodecs) -> State:
        """The client has finished its batches with these. Returns what to give to `take` if its round counts."""
        if self._own:
            self._kept[codecs.client] = codecs
        return codecs.save()

    def warnings(self) -> list[str]:
        """Those since the last call."""
        texts = [text[:MOST_PROBLEM_CHARACTERS] for text in dict.fromkeys(self._warnings)]
        self._warnings.clear()
        return texts[:MOST_WARNINGS]

    def forget_before(self, round_number: int) -> None:
        """Without this, a helper would come to hold state for every client that it has ever served."""
        self._kept = {client: kept for client, kept in self._kept.items() if kept.round >= round_number}


def _encrypted(key: bytes, data: bytes) -> Tensor:
    from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

    nonce = os.urandom(_NONCE_BYTES)
    return _tensor(nonce + ChaCha20Poly1305(key).encrypt(nonce, data, None))


def _decrypted(key: bytes, state: Tensor) -> bytes | None:
    """None under another key."""
    from cryptography.exceptions import InvalidTag
    from cryptography.hazmat.primitives.ciphers.aead import ChaCha20Poly1305

    data = bytes(bytes_of(state))
    with suppress(InvalidTag):
        return ChaCha20Poly1305(key).decrypt(data[:_NONCE_BYTES], data[_NONCE_BYTES:], None)
    return None


def _tensor(data: bytes) -> Tensor:
    return torch.frombuffer(bytearray(data), dtype=torch.uint8)


def _checksums(saved: State) -> dict[str, int]:
    return {name: checksum(state) for name, state in saved.items()}
