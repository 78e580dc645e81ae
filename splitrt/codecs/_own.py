"""The user's own codec: loading it, and holding it to its side of the interface."""

import json
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from types import MemberDescriptorType
from typing import NamedTuple

import torch
from torch import Tensor

from splitrt._errors import InputError
from splitrt._hardware.device import is_out_of_memory
from splitrt._job.code import Code, describe_failure
from splitrt._job.extensions import is_own, name_of, new_instance
from splitrt._job.settings import Named, WireSettings
from splitrt._runs.secret_arguments import secrets_among
from splitrt._runs.strategy_state import StateFormat
from splitrt._transport import limits
from splitrt.codecs import Codec, TensorInfo


class OwnCodec(NamedTuple):
    """The class that `wire.codec` names, with its arguments."""

    named: Named
    code: Code

    def make(self) -> "CheckedCodec":
        codec = new_instance(self.named, Codec, "wire.codec", self.code)  # type: ignore[type-abstract]
        return CheckedCodec(codec, self.named)

    @property
    def checksum(self) -> int:
        """A resumed run may have another codec, or other arguments, which have no use for this one's state."""
        table = {"name": self.named} if isinstance(self.named, str) else self.named
        return zlib.crc32(json.dumps(table, sort_keys=True, default=str).encode())


def load_own_codec(wire: WireSettings, code: Code) -> OwnCodec | None:
    """None if the job uses a built-in."""
    if not is_own(wire.codec):
        return None
    own = OwnCodec(wire.codec, code)
    own.make()  # A codec that cannot be made is refused now.
    return own


class CheckedCodec(Codec):
    """Gives the user's codec copies and takes copies from it, as both autograd and the socket read theirs later."""

    def __init__(self, codec: Codec, named: Named) -> None:
        self._codec, self._reference = codec, name_of(named)
        attributes = _attributes(codec)
        self._format = StateFormat(codec, attributes, secrets_among({"wire": {"codec": named}}), names_code=False)
        self._as_made, _ = self._format.encode(attributes)
        self._encodes = False

    def save(self, warn: Callable[[str], None]) -> bytes | None:
        """All its attributes or none, as they may depend on each other. None too if it only decodes, or is as made."""
        data, unsaved = self._format.encode(_attributes(self._codec)) if self._encodes else (None, {})
        if unsaved:
            name, kind = next(iter(unsaved.items()))
            warn(
                f"The state of wire.codec = {self._reference!r} cannot be saved, as self.{name} holds a {kind}. So it "
                "starts afresh on a resume, on another helper and in a redone round. To have it go on, keep it in "
                "tensors, arrays, numbers, text, random generators and the usual containers."
            )
        return None if unsaved or data == self._as_made else data

    def restore(self, saved: bytes) -> None:
        try:
            attributes, _ = self._format.decode(saved)
        except InputError:
            raise InputError(
                f"The saved state of wire.codec = {self._reference!r} does not fit its code. Undo the edit, or "
                "rename the class to go on without that state."
            ) from None
        for name, value in attributes.items():
            object.__setattr__(self._codec, name, value)
        self._encodes = True

    def encode(self, tensor: Tensor, info: TensorInfo) -> list[bytes]:
        self._encodes = True
        with self._explained("encode", info):
            sections = self._codec.encode(tensor.clone(), info)
            if not isinstance(sections, list | tuple) or not all(map(_is_bytes, sections)):
                raise InputError("it must return a list of bytes, such as [tensor.numpy().tobytes()]")
            if len(sections) > limits.SECTIONS:
                raise InputError(f"it returned {len(sections)} sections, and the limit is {limits.SECTIONS}")
            return [bytes(section) for section in sections]

    def decode(self, sections: Sequence[bytes | memoryview], info: TensorInfo) -> Tensor:
        with self._explained("decode", info):
            # torch.frombuffer wants memory that it may write to.
            tensor = self._codec.decode([memoryview(bytearray(section)) for section in sections], info)
            if not isinstance(tensor, Tensor):
                raise InputError(f"it returned a {type(tensor).__name__}, and must return a tensor")
            if tensor.shape != info.shape:
                raise InputError(f"it returned the shape {list(tensor.shape)}, and must return info.shape")
            return tensor.detach().to_dense().to(info.dtype, copy=True, memory_format=torch.contiguous_format)

    @contextmanager
    def _explained(self, method: str, info: TensorInfo) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if is_out_of_memory(error):
                raise
            kind = "a gradient" if info.is_gradient else "an activation"
            raise InputError(
                f"wire.codec = {self._reference!r} cannot {method} {kind} of shape {list(info.shape)}: "
                f"{describe_failure(error).rstrip('.')}. A codec must take tensors of any shape."
            ) from error


def _attributes(codec: Codec) -> dict[str, object]:
    """With those in `__slots__`."""
    members = (each for kind in type(codec).__mro__ for each in vars(kind).items())
    slots = [name for name, member in members if isinstance(member, MemberDescriptorType) and hasattr(codec, name)]
    return vars(codec) | {name: getattr(codec, name) for name in slots}


def _is_bytes(section: object) -> bool:
    return isinstance(section, bytes | bytearray | memoryview)
