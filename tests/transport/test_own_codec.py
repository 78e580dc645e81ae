"""A codec of the user's own, without sockets."""

import json
from pathlib import Path
from types import SimpleNamespace

import pytest
import torch
from safetensors.torch import save

from splitrt._algorithm.codec_choice import CodecChoice
from splitrt._clock import Clock
from splitrt._device.codec_profile import codec_costs, encoded_size
from splitrt._device.codec_states import CodecStates
from splitrt._device.crossing import CutCodec, ReceivingEnd, SendingEnd
from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.settings import WireSettings
from splitrt._transport.limits import WireError
from splitrt._transport.messages import Placement
from splitrt._types.profiles import Encoded
from splitrt.codecs._own import load_own_codec
from tests.transport.test_codecs import noise, over_the_wire

EXAMPLES = Path(__file__).parents[2] / "examples"
NAME = "top_k.py:TopK"
WIRE = WireSettings(codec={"name": NAME, "share": 0.25})
FAULTY = """
import torch, splitrt

class Faulty(splitrt.Codec):
    calls = 0

    def __init__(self, encode="[b'']", decode="torch.zeros(info.shape)"):
        self.expressions = encode, decode

    def encode(self, tensor, info):
        return eval(self.expressions[0])

    def decode(self, sections, info):
        self.calls += 1
        return eval(self.expressions[1])
"""
COUNTING = """
class Counting(Faulty):
    has_begun = False  # Restored without the generator, this would break it.

    def encode(self, tensor, info):
        if not self.has_begun:
            self.has_begun, self.sizes = True, (size for size in range(1, 9))
        return [bytes(next(self.sizes))]

class Slotted(Faulty):
    __slots__ = ("size",)

    def encode(self, tensor, info):
        self.size = getattr(self, "size", 0) + 1
        return [bytes(self.size)]
"""


@pytest.fixture
def top_k():
    return load_own_codec(WIRE, Code(EXAMPLES))


def send(tensors, sender, own):
    blobs = over_the_wire(SendingEnd(sender).encode(tensors))
    return ReceivingEnd(CutCodec(NAME, own)).decode(blobs)


def ramp(*values):
    return torch.tensor(values, dtype=torch.float32, requires_grad=True)


def test_the_example_is_short_and_public():
    text = (EXAMPLES / "top_k.py").read_text()
    assert len(text.splitlines()) < 40
    assert "._" not in text


def test_top_k_feeds_its_error_back_for_each_tensor_direction_and_shape(top_k):
    sender, receiver = CutCodec(NAME, top_k), CutCodec(NAME, top_k)
    tensors = [ramp(4, 3, 0, 0), ramp(0, 0, 3, 4)]
    there, back = SendingEnd(sender), ReceivingEnd(receiver)
    activations = back.decode(over_the_wire(there.encode(tensors)))
    gradients = there.decode(over_the_wire(back.encode([ramp(1, 0, 2, 0), None])))

    assert [each.tolist() for each in activations] == [[4, 0, 0, 0], [0, 0, 0, 4]]
    assert (gradients[0].tolist(), gradients[1]) == ([0, 0, 2, 0], None)
    assert send([ramp(1, 2)], sender, top_k)[0].tolist() == [0, 2]
    assert [each.tolist() for each in send(tensors, sender, top_k)] == [[0, 6, 0, 0], [0, 0, 6, 0]]


@pytest.mark.parametrize("frozen", [False, True])
def test_only_activations_go_through_it(top_k, frozen):
    exact = [
        torch.arange(8),
        torch.ones(8),
        torch.tensor([0, -1e4] * 4),
        torch.tensor([1, 2, -torch.inf]),
        torch.ones(0),
    ]
    exact += [] if frozen else [noise(8)]
    activation, *others = send([noise(8).bfloat16().requires_grad_(not frozen), *exact], CutCodec(NAME, top_k), top_k)

    assert (activation.count_nonzero(), activation.dtype) == (2, torch.bfloat16)
    torch.testing.assert_close(others, exact, atol=0, rtol=0)


def test_state_is_that_of_the_last_round_that_counted_until_its_cut_moves(top_k):
    here, committed = CodecStates(top_k), {}

    def remembers(round_number, cuts=(1, 2), device=here, counts=True, secret=b""):
        """What each cut's codec has left over. It is then left with the round's number."""
        placement = Placement(cuts, "h", CodecChoice.uniform(NAME), client="a", batches=1, samples=1)
        codecs = device.take(placement, round_number, dict(committed))
        codecs.open_on_client(secret)
        remembered = [send([ramp(0, 0, 0, 0)], codec, top_k)[0].sum().item() for codec in codecs.cuts]
        for codec in codecs.cuts:
            send([ramp(99, round_number, 0, 0)], codec, top_k)
        saved = device.keep(codecs)
        if counts:
            committed.clear()
            committed.update(saved)
        return remembered

    assert remembers(1, counts=False) == [0, 0]
    assert remembers(2) == [0, 0]
    assert remembers(3, counts=False) == [2, 2]
    assert remembers(3) == [2, 2]  # The round is redone.
    assert remembers(4, device=CodecStates(top_k)) == [3, 3]
    assert remembers(5, cuts=(1, 3)) == [4, 0]
    other = top_k._replace(named={"name": NAME, "share": 0.2})
    assert remembers(6, cuts=(1, 3), device=CodecStates(other)) == [0, 0]
    moved = CodecStates(other)
    assert remembers(7, device=moved, secret=b"another") == [0, 0]
    (warning,) = moved.warnings()
    assert "The codec of a starts afresh" in warning and not here.warnings()


@pytest.mark.parametrize(
    ("name", "expected", "warns"),
    [("Faulty", [0, 0, 0], False), ("Slotted", [1, 2, 3], False), ("Counting", [1, 2, 1], True)],
)
def test_what_cannot_be_saved_is_warned_of_and_lives_on_only_in_its_device(tmp_path, name, expected, warns):
    (tmp_path / "faulty.py").write_text(FAULTY + COUNTING)
    placement = Placement((1, 2), "h", CodecChoice.uniform(NAME), client="a", batches=1, samples=1)
    own = load_own_codec(WireSettings(codec=f"faulty.py:{name}"), Code(tmp_path))
    first, saved, sent = CodecStates(own), {}, []
    for number, device in enumerate([first, first, CodecStates(own)]):
        (codecs := device.take(placement, number, saved)).open_on_client(b"")
        sent.append(len(SendingEnd(codecs.cuts[0]).encode([ramp(1, 2)])[0].sections[0]))
        saved = device.keep(codecs)
        assert ["self.sizes holds a generator" in each for each in device.warnings()] == [True] * warns
    assert (sent, bool(saved)) == (expected, name == "Slotted")


@pytest.mark.parametrize("node", [["definition", ["torch.nn.modules.linear", "Linear"]], ["dtype", ["load"]]])
def test_a_state_that_names_code_is_refused(top_k, node):
    tree = bytearray(json.dumps(["dict", [["encode", node]]]).encode())
    data = save({"tree": torch.frombuffer(tree, dtype=torch.uint8)})
    with pytest.raises(InputError, match=r"saved state of wire\.codec"):
        top_k.make().restore(data)


def test_it_is_profiled(top_k):
    job = SimpleNamespace(wire=WIRE, folder=EXAMPLES)
    # A quarter of 400 values, at four bytes for the place and four for the value.
    assert encoded_size([noise(400).requires_grad_()], [noise(400)], NAME, job) == Encoded(800, 800)
    assert list(codec_costs([NAME], Clock(), top_k)) == [NAME]


def test_a_device_that_was_given_no_such_codec_refuses_its_data(top_k):
    blobs = SendingEnd(CutCodec(NAME, top_k)).encode([ramp(1, 2)])
    with pytest.raises(WireError):
        ReceivingEnd(CutCodec("packed")).decode(blobs)


def test_damaged_data_gives_an_error_that_names_the_codec(top_k):
    (blob,) = SendingEnd(CutCodec(NAME, top_k)).encode([ramp(1, 2)])
    with pytest.raises(InputError, match=r"TopK' cannot decode an activation of shape \[2\]: IndexError"):
        ReceivingEnd(CutCodec(NAME, top_k)).decode([blob._replace(sections=[b"\x7f" * 4, blob.sections[1]])])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"encode": "1 / 0"}, r"cannot encode an activation.*ZeroDivisionError.*faulty.py, line"),
        ({"encode": "tensor"}, "must return a list of bytes"),
        ({"encode": "[b''] * 33"}, "the limit is 32"),
        ({"decode": "None"}, "must return a tensor"),
        ({"decode": "torch.zeros(3)"}, "must return info.shape"),
        ({"decode": "torch.full(info.shape, self.calls)"}, "same bytes to different values"),
        ({"shape": 3}, "cannot be made"),
    ],
)
def test_a_faulty_codec_is_refused_when_it_is_profiled(tmp_path, arguments, message):
    (tmp_path / "faulty.py").write_text(FAULTY)
    wire = WireSettings(codec={"name": "faulty.py:Faulty", **arguments})
    with pytest.raises(InputError, match=message):
        codec_costs(["faulty.py:Faulty"], Clock(), load_own_codec(wire, Code(tmp_path)))


def test_a_device_loads_it_only_from_its_own_code_folder():
    with pytest.raises(InputError, match="no code folder"):
        load_own_codec(WIRE, Code(None))
