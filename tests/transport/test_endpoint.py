"""Endpoints of the test's own, talking over loopback."""

import contextlib
import resource
import time

import pytest

from splitrt._device.prober import Prober
from splitrt._transport import frames, limits
from splitrt._transport import messages as m
from splitrt._transport.addresses import Address
from splitrt._transport.buffers import Spool
from splitrt._transport.channel import Channel
from splitrt._transport.endpoint import Endpoint
from splitrt._transport.envelope import seal
from splitrt._transport.inbox import Broken, Heard, Inbox, Received, Silent
from splitrt._transport.instructions import filler
from splitrt._transport.keys import new_key_pair
from splitrt._transport.limits import WireError

LIMIT_BYTES = 100_000


class Star:
    """A listener, and those who dial it."""

    def __init__(self, stack):
        self._stack, self.keys = stack, new_key_pair()
        self.hub = stack.enter_context(contextlib.closing(Endpoint(self.keys, Address("127.0.0.1", 0))))
        self.hub.start(dead_after_s=60)

    def dial(self, admitted=True, dead_after_s=60):
        keys = new_key_pair()
        endpoint = self._stack.enter_context(contextlib.closing(Endpoint(keys)))
        if admitted:
            self.hub.admit(keys.public, LIMIT_BYTES)
        endpoint.dial(self.keys.public, [self.hub.address], LIMIT_BYTES * 100)
        endpoint.start(dead_after_s)
        return keys.public, endpoint

    def assert_serves_others(self):
        key, other = self.dial()
        other.send(self.keys.public, m.Pong(7))
        event = next_event(self.hub, Received)
        assert (event.key, event.message) == (key, m.Pong(7))


@pytest.fixture
def star():
    with contextlib.ExitStack() as stack:
        yield Star(stack)


def next_event(endpoint, kind):
    deadline_s = time.monotonic() + 30
    while not isinstance(event := endpoint.inbox.get(0.1), kind):
        assert time.monotonic() < deadline_s, f"no {kind} came"
    return event


def test_a_key_that_was_not_admitted_is_never_heard(star):
    _, stranger = star.dial(admitted=False, dead_after_s=0.5)
    stranger.send(star.keys.public, m.Pong(1))

    assert isinstance(next_event(stranger, Silent | Heard), Silent)
    assert star.hub.inbox.get(0) is None
    star.assert_serves_others()


def test_a_peer_that_sends_too_large_a_message_is_cut_off_and_told_why(star):
    key, greedy = star.dial()
    greedy.send(star.keys.public, m.Pong(1), filler(LIMIT_BYTES))

    assert next_event(star.hub, Broken | Received)[0] == key
    assert "past the limit of 100,000" in next_event(greedy, Broken).reason
    star.assert_serves_others()


def test_a_peer_that_sends_faster_than_it_is_served_is_cut_off(star):
    _, hasty = star.dial()
    for number in range(3):
        hasty.send(star.keys.public, m.Pong(number), filler(LIMIT_BYTES - 1000))

    assert "more than may be queued" in next_event(hasty, Broken).reason
    next_event(star.hub, Broken)
    star.assert_serves_others()


def test_a_peer_that_takes_nothing_is_cut_off_before_its_queue_grows_without_end(star):
    key = new_key_pair().public
    star.hub.admit(key, LIMIT_BYTES)
    for number in range(4):
        star.hub.send(key, m.Pong(number), filler(LIMIT_BYTES))

    assert next_event(star.hub, Broken) == (key, "it does not take what is sent to it")
    star.assert_serves_others()


def test_a_message_cannot_claim_to_be_older_than_its_channel(star, monkeypatch):
    began_ms = star.hub.now_ms()
    _, peer = star.dial()
    monkeypatch.setattr("splitrt._transport.endpoint.seal", lambda message, blobs, _: seal(message, blobs, -1e300))
    peer.send(star.keys.public, m.Pong(1))

    assert next_event(star.hub, Received).sent_ms >= began_ms


def test_a_peer_that_was_dropped_is_told_so(star):
    key, peer = star.dial()
    next_event(peer, Heard)
    star.hub.drop(key)

    assert "declared dead" in next_event(peer, Broken).reason


def test_a_probe_ends_when_its_peer_is_silent_and_keeps_what_came_meanwhile(star):
    _, peer = star.dial(admitted=False, dead_after_s=0.3)
    prober = Prober(peer, coordinator_key="another")

    assert prober.probe("hub", star.keys.public) is None
    assert prober.probe("hub", star.keys.public) is None
    assert list(prober.put_off) == [Silent(star.keys.public)]


def test_an_oversized_message_is_refused_at_its_first_chunk():
    channel = Channel(limits.BATCH_MESSAGE_BYTES, allocate=pytest.fail)

    with pytest.raises(WireError, match="past the limit"):
        channel.on_chunk(frames.Chunk(0, limits.BATCH_MESSAGE_BYTES + 1, b"x"))


def test_messages_beyond_the_memory_budget_arrive_whole_by_way_of_the_disk(tmp_path):
    channel, size = Channel(1 << 20, Spool(tmp_path, budget_bytes=150_000).allocate), 100_000
    sent = [bytes([number]) * size for number in range(3)]
    got = [channel.on_chunk(frames.Chunk(at * size, (at + 1) * size, data)) for at, data in enumerate(sent)]

    assert [bytes(view) for view in got] == sent
    assert [type(view.obj).__name__ for view in got] == ["ndarray", "mmap", "mmap"]


def test_looking_into_an_empty_inbox_never_blocks():
    inbox = Inbox()
    for number in range(50_000):
        inbox.put(number)
        assert (inbox.get(0), inbox.get(0)) == (number, None)


def test_a_listener_may_have_as_many_connections_as_the_system_allows():
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (hard - 1, hard))
    Endpoint(new_key_pair(), Address("127.0.0.1", 0)).close()
    assert resource.getrlimit(resource.RLIMIT_NOFILE) == (hard, hard)
