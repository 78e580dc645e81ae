"""The coordinator's and a device's ends of frozen weights, with the disk between runs and no socket."""

import os
import shutil
import stat
from collections import deque
from contextlib import contextmanager
from types import SimpleNamespace

import msgspec
import pytest
import torch
from torch.nn import functional

from splitrt._clock import Clock, monotonic_ms
from splitrt._coordinator.aggregation.frozen_sender import FrozenSender
from splitrt._coordinator.aggregation.global_model import GlobalModel
from splitrt._coordinator.fleet.member import Member
from splitrt._device.frozen_cache import SIZE_VARIABLE, FrozenCache
from splitrt._device.frozen_receiver import FrozenReceiver
from splitrt._device.recorder import Recorder
from splitrt._errors import InputError, RunError
from splitrt._job.settings import WireSettings
from splitrt._model.building.frozen_file import FrozenFile
from splitrt._transport import messages as m
from splitrt._transport.envelope import seal, unseal

MIB = 1 << 20


def weights(seed=0, **sizes_mib):
    generator = torch.Generator().manual_seed(seed)
    return {name: torch.randn(size * 1024, 256, generator=generator) for name, size in sizes_mib.items()}


def carried(send):
    return unseal(memoryview(bytearray(b"".join(seal(send.message, send.blobs, 0.0)))))


class Run:
    """One device in one run."""

    def __init__(self, state, mapped=(), role="client", device="cpu", **wire):
        job = SimpleNamespace(wire=WireSettings(**{"cache_frozen": True} | wire), data=SimpleNamespace(validate=None))
        cutting = SimpleNamespace(job=job, outline=SimpleNamespace(frozen=list(state)))
        whole = SimpleNamespace(state=lambda: state, frozen_file=FrozenFile({}))
        self.state, self.sender = state, FrozenSender(GlobalModel(whole, cutting))
        self.member = Member(SimpleNamespace(name="a", key="key", role=role))
        cache = None
        for send in self.sender.ask_for_stored(self.member):
            cache = FrozenCache(carried(send).message.digests)
            assert not list(self.sender.answer(self.member, cache.stored()))
        device = torch.device(device)
        self.receiver = FrozenReceiver(self._fetch, cache, mapped, device, Recorder("a", device, Clock(), monotonic_ms))
        self.fetched, self.sent_bytes, self.most_under_way_bytes = [], 0, 0

    def hold(self, names=None, rounds=False):
        (send,) = self.sender.hold(self.member, names or list(self.state), rounds=rounds)
        return dict(self.receiver.receive(carried(send).message.new))

    @contextmanager
    def _fetch(self, wanted):
        self.fetched += [weight.name for weight in wanted]
        under_way = deque(self.sender.answer(self.member, m.Fetch(wanted)))

        def blobs():
            while True:
                size_bytes = sum(blob.size_bytes for send in under_way for blob in send.blobs)
                self.most_under_way_bytes = max(self.most_under_way_bytes, size_bytes)
                arrived = carried(under_way.popleft()).blobs
                self.sent_bytes += sum(blob.size_bytes for blob in arrived)
                under_way.extend(self.sender.answer(self.member, m.Taken()))
                yield from arrived

        yield blobs()


def assert_same(held, state):
    assert held.keys() == state.keys()
    for name, wanted in state.items():
        assert held[name].dtype == wanted.dtype
        assert torch.equal(held[name].cpu(), wanted), name


def used_mib(folder):
    return sum(path.stat().st_size for path in folder.iterdir()) / MIB


def check_every_kind(device="cpu", cache_frozen=True):
    state = weights(table=2, large=7) | {
        "scalar": torch.tensor(2.5, dtype=torch.float64),
        "empty": torch.empty(0, 3),
        "half": torch.randn(700, 1001).bfloat16(),
        "strided": torch.randn(6, 5, 3, 3).permute(0, 2, 3, 1),
        "bytes": torch.arange(201, dtype=torch.uint8)[:, None],
        "flags": torch.tensor([True, False, True]),
    }
    for fetched in (list(state), [] if cache_frozen else list(state)):
        run = Run(state, ["table"] * cache_frozen, device=device, cache_frozen=cache_frozen)
        held = run.hold()
        assert run.fetched == fetched
        assert run.most_under_way_bytes <= 5 * MIB
        assert held["large"].device == torch.device(device)
        assert_same(held, state)


@pytest.mark.parametrize("cache_frozen", [True, False])
def test_every_kind_of_weight_arrives_in_pieces_and_is_stored_only_if_the_job_says_so(cache_frozen, folder):
    check_every_kind(cache_frozen=cache_frozen)
    assert folder.exists() == cache_frozen


def test_a_weight_is_known_by_its_content_and_only_its_owner_can_read_it(folder):
    first = weights(a=1, b=1)
    Run(first).hold()
    run = Run({"renamed": first["a"], "b": first["b"] + 1})
    assert run.member.stored == {"renamed": False}
    assert_same(run.hold(), run.state)
    assert run.fetched == ["b"]
    assert {stat.S_IMODE(path.stat().st_mode) for path in (folder, *folder.iterdir())} == {0o700, 0o600}


def test_a_change_of_cuts_and_back_sends_each_weight_once():
    run = Run(weights(a=1, b=1, c=1))
    assert [list(run.hold(list(names))) for names in ("ab", "bc", "abc")] == [["a", "b"], ["c"], ["a"]]
    assert run.fetched == ["a", "b", "c"]


def flip_a_bit(path):
    with path.open("r+b") as file:
        byte = os.pread(file.fileno(), 1, MIB + 5)[0]
        os.pwrite(file.fileno(), bytes([byte ^ 1]), MIB + 5)
    os.utime(path, (0, 0))  # The clock of a file system may not have moved yet.


HARM = {
    "flipped": flip_a_bit,
    "truncated": lambda path: os.truncate(path, MIB + 5),
    "emptied": lambda path: os.truncate(path, 0),
    "longer": lambda path: os.truncate(path, 3 * MIB),
    "evicted": lambda path: shutil.rmtree(path.parent),
}


def largest(folder):
    return max(folder.iterdir(), key=lambda path: path.stat().st_size)


@pytest.mark.parametrize("mapped", [[], ["table"]])
@pytest.mark.parametrize("harm", HARM)
def test_a_file_that_comes_to_harm_after_it_was_listed_is_sent_again(harm, mapped, folder):
    state = weights(table=2, other=1)
    Run(state, mapped).hold()
    run = Run(state, mapped)
    HARM[harm](largest(folder))
    assert_same(run.hold(), state)
    later = Run(state, mapped)
    later.hold()
    assert (run.fetched, later.fetched) == (list(state) if harm == "evicted" else ["table"], [])


@pytest.mark.parametrize("harm", HARM)
def test_a_mapped_file_that_comes_to_harm_in_a_run_gives_no_wrong_row(harm, folder):
    run, rows = Run(weights(table=2), ["table"]), torch.tensor([0, 1024, 2047])
    held = run.hold()
    HARM[harm](largest(folder))
    if harm != "evicted":
        with pytest.raises(RunError, match="was overwritten"):
            functional.embedding(rows, held["table"])
    held |= run.receiver.receive(run.receiver.overwritten())
    assert torch.equal(functional.embedding(rows, held["table"]), run.state["table"][rows])
    assert len(run.fetched) == (1 if harm == "evicted" else 2)
    assert not run.receiver.overwritten()


def test_the_files_that_were_used_longest_ago_make_room(folder, monkeypatch):
    monkeypatch.setenv(SIZE_VARIABLE, "3MiB")
    models = [weights(seed, a=1) for seed in range(4)]
    for index in (0, 1, 2, 0, 3):
        Run(models[index]).hold()
        # Files are then told apart whatever the file system's clock.
        for path in folder.iterdir():
            os.utime(path, (path.stat().st_atime - 10, path.stat().st_mtime - 100))
    assert [bool(Run(model).member.stored) for model in models] == [True, False, True, True]
    assert used_mib(folder) == 3
    monkeypatch.setenv(SIZE_VARIABLE, "1MiB")
    assert Run(models[2]).member.stored
    assert used_mib(folder) == 1


def test_a_model_larger_than_the_folder_keeps_what_fits_and_its_table_comes_first(folder, monkeypatch):
    monkeypatch.setenv(SIZE_VARIABLE, "3MiB")
    state = weights(a=1, b=1, c=1, d=1, table=2)
    for fetched in ("abcd", "d", "d"):
        helper = Run(state, role="helper")
        helper.hold(list("abcd"))
        assert helper.fetched == list(fetched)
    client = Run(state, ["table"])
    assert_same(client.hold(["table"]), {"table": state["table"]})
    assert used_mib(folder) == 3


def test_without_room_or_a_folder_only_a_mapped_weight_is_an_error(folder, monkeypatch):
    state = weights(table=2)
    folder.parent.mkdir()
    folder.touch()
    assert_same(Run(state).hold(), state)
    with pytest.raises(InputError, match=r"must keep 2 MiB.*XDG_CACHE_HOME"):
        Run(state, ["table"]).hold()
    folder.unlink()
    monkeypatch.setenv(SIZE_VARIABLE, "1MiB")
    with pytest.raises(InputError, match=f"Raise {SIZE_VARIABLE}"):
        Run(state, ["table"]).hold()
    monkeypatch.setenv(SIZE_VARIABLE, "lots")
    with pytest.raises(InputError, match=f"{SIZE_VARIABLE}: 'lots' is not a size"):
        Run(state)


def test_rounded_weights_are_stored_as_such_and_never_serve_an_exact_job_or_a_helper():
    state = weights(table=3) | {"bias": torch.randn(50_000)}
    scales = state["table"].abs().amax(1, keepdim=True) / 127
    rounded = state | {"table": (state["table"] / scales).round() * scales}
    for fetched in (["table", "bias"], []):
        run = Run(state, ["table"], codec="lossy")
        assert_same(run.hold(rounds=True), rounded)
        assert run.fetched == fetched
        assert run.sent_bytes < MIB
    assert run.member.stored == {"table": True, "bias": False}
    assert Run(state, role="helper", codec="lossy").member.stored == {"bias": False}
    assert_same(Run(state, ["table"]).hold(), state)
    assert_same(Run(state, ["table"], codec="lossy").hold(rounds=True), state)


def test_a_device_gets_only_the_weights_that_it_was_told_to_hold():
    run = Run(weights(own=1, other=1), cache_frozen=False)
    run.hold(["own"])
    asked = [[m.FrozenWeight(name, "float32", (1024, 256))] for name in ("own", "other")]
    assert [len(list(run.sender.answer(run.member, m.Fetch(each)))) for each in asked] == [1, 0]


@pytest.mark.parametrize("file", ["../notes", "a" * 64 + "/b", "a" * 64 + "\n", ""])
def test_a_file_can_be_named_only_by_digests(file):
    with pytest.raises(msgspec.ValidationError):
        msgspec.convert(["table", "float32", [1], False, file], m.FrozenWeight)
