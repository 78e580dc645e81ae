"""Damaged input is read or refused with a WireError. Nothing else may happen."""

import contextlib

import msgspec
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from splitrt._model.batch.describe import describe
from splitrt._transport import frames, limits
from splitrt._transport import messages as m
from splitrt._transport.blobs import ITEM_BYTES, Blob, Layout
from splitrt._transport.channel import Channel
from splitrt._transport.envelope import seal, unseal
from splitrt._transport.limits import WireError
from splitrt._types.profiles import Link
from splitrt._types.spans import Span
from splitrt.codecs import _wire as codecs

seeded = settings(max_examples=300, derandomize=True, deadline=None, database=None)
CODECS = ("none", "packed", "fp16", "int8")

_generator = torch.Generator().manual_seed(0)
ACTIVATION = torch.randn(2, 3, 16, generator=_generator).requires_grad_().relu()
ALIVE = codecs.encode_activation(ACTIVATION, "packed").alive
BLOBS = [
    *(codecs.encode_activation(ACTIVATION, codec).blob for codec in CODECS),
    *(codecs.encode_gradient(torch.randn(2, 3, 16, generator=_generator), codec, ALIVE, 0) for codec in CODECS),
    codecs.encode_activation(torch.arange(6), "packed").blob,
    codecs.encode_activation(torch.max_pool2d(ACTIVATION.view(2, 3, 4, 4), 3, 2, 1), "packed").blob,
]
MESSAGES = [
    m.Activations(1, 2),
    m.Described(m.DataSummary(9, [(1, 8)], describe([{"x": [torch.ones(8, 2)]}, torch.ones(8)], 8), ["cat"], 1.0)),
    m.Trace(1, [Span("t1", "a", 0, 1)], 0, 0),
    m.Probed("h", Link(1, 2)),
    m.TrainedWeights(1, {"a": "why"}),
]
FRAMES = [
    frames.Chunk(0, 5, b"hello"),
    frames.Status(frames.Progress(0, 0, 0, -1), 1, 2, 3),
    frames.Call(b"call"),
    frames.Rejection("no"),
]


def sealed(message, blobs=()):
    return b"".join(seal(message, blobs, 0.0))


def with_header(header):
    raw = msgspec.msgpack.encode(header)
    return len(raw).to_bytes(4, "little") + raw


@st.composite
def damaged(draw, originals):
    """One of the originals, with some bytes flipped, replaced, put in or taken out, or cut short."""
    raw = bytearray(draw(st.sampled_from(originals)))
    for _ in range(draw(st.integers(1, 3))):
        at, kind = draw(st.integers(0, max(0, len(raw) - 1))), draw(st.integers(0, 5))
        if kind < 4 and raw:  # Mostly, the length stays: such damage gets furthest.
            raw[at] ^= draw(st.sampled_from([1, 2, 4, 8, 16, 32, 64, 128, 255]))
        else:
            raw[at : at + draw(st.sampled_from([0, 1, 8, len(raw)]))] = draw(st.binary(max_size=8))
    return bytes(raw)


def read(raw, alive=None):
    with contextlib.suppress(WireError):
        for blob in unseal(memoryview(raw)).blobs:
            tensor = codecs.decode(blob, alive).tensor
            assert (list(tensor.shape), str(tensor.dtype)) == (blob.layout.shape, f"torch.{blob.layout.dtype}")


@seeded
@given(st.lists(damaged([frames.pack(frame) for frame in FRAMES]) | st.binary(max_size=60), max_size=4))
def test_damaged_frames(raws):
    channel = Channel(limit_bytes=1000)
    channel.send([b"x" * 100])
    channel.next_chunk(50)
    for raw in raws:
        with contextlib.suppress(WireError):
            frame = frames.unpack(raw)
            if isinstance(frame, frames.Chunk):
                channel.on_chunk(frame)
            elif isinstance(frame, frames.Status):
                channel.on_progress(frame.progress)
        frames.pack(frames.Status(channel.progress(), 0, 0, 0))
        assert not channel.waiting() or channel.next_chunk(10).data


@seeded
@given(damaged([sealed(message) for message in MESSAGES]) | st.binary(max_size=40))
def test_damaged_messages(raw):
    read(raw)


@seeded
@given(damaged([sealed(MESSAGES[0], [blob]) for blob in BLOBS]), st.sampled_from([None, ALIVE]))
def test_damaged_tensors(raw, alive):
    read(raw, alive)


@settings(seeded, max_examples=500)
@given(
    st.sampled_from(BLOBS),
    st.fixed_dictionaries(
        {},
        optional={
            "dtype": st.sampled_from([*ITEM_BYTES, "load"]),
            "shape": st.lists(st.sampled_from([0, 1, 2, 3, 6, 16, 96, 1 << 20, 1 << 40]), max_size=4),
            "codec": st.sampled_from([*CODECS, "own"]),
            "kept": st.sampled_from(["all", "marked", "alive"]),
        },
    ),
    st.sampled_from([slice(None), slice(None), slice(1, None), slice(-1), slice(0), slice(None, None, -1)]),
    st.sampled_from([None, ALIVE, ALIVE[:0]]),
)
def test_sound_bytes_under_a_false_description(blob, changes, sections, alive):
    false = Blob(msgspec.structs.replace(blob.layout, **changes), blob.sections[sections])
    read(sealed(MESSAGES[0], [false]), alive)


def nested(depth):
    inputs = b"\x82\xa4type\xa8sequence\xa5items\x91" * depth + b"\x90"
    raw = b"\x93\x00\x82\xa4type\xa9Described\xa7dataset\x81\xa7example\x81\xa5batch" + inputs
    return len(raw).to_bytes(4, "little") + raw


@pytest.mark.parametrize(
    ("raw", "words"),
    [
        (lambda: (limits.HEADER_BYTES + 1).to_bytes(4, "little"), "past the limit"),
        (lambda: with_header([0.0, m.Rest(), [(["bool", []], [])] * (limits.TENSORS + 1)]), "length <= 65536"),
        (lambda: sealed(MESSAGES[0], [Blob(Layout("bool", [1] * 17), [])]), "length <= 16"),
        (lambda: sealed(MESSAGES[0], [Blob(Layout("int8", [1 << 30], codec="packed"), [])] * 3), "when decoded"),
        (lambda: with_header([0.0, {"type": "os.system"}, []]), "damaged"),
        (lambda: nested(100_000), "damaged"),
    ],
    ids=["header", "tensors", "dimensions", "decoded size", "unknown kind", "nesting"],
)
def test_a_message_past_a_limit_is_refused(raw, words):
    with pytest.raises(WireError, match=words):
        unseal(memoryview(raw()))


def test_compressed_data_cannot_grow_past_the_size_that_its_tensor_declares():
    large = codecs.encode_activation(torch.ones(1 << 22, dtype=torch.uint8), "packed").blob

    with pytest.raises(WireError):
        codecs.decode(Blob(Layout("uint8", [16], codec="packed"), large.sections))
