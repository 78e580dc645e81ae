"""While a device waits for frozen weights, other events wait for it, but the end of the run does not."""

from collections import deque
from types import SimpleNamespace

import pytest
import torch

from splitrt._clock import Clock, monotonic_ms
from splitrt._device.fetcher import FetchEndedError, Fetcher
from splitrt._device.recorder import Recorder
from splitrt._transport import messages as m
from splitrt._transport.inbox import Broken, Inbox, Received, Silent


def received(message, blobs=(), key="coordinator", at_ms=0.0):
    return Received(key, message, list(blobs), at_ms, at_ms + 1, 10)


def fetcher_with(events, put_off):
    inbox, sent, recorder = Inbox(), [], Recorder("a", torch.device("cpu"), Clock(), monotonic_ms)
    for event in events:
        inbox.put(event)
    endpoint = SimpleNamespace(inbox=inbox, send=lambda _, message: sent.append(message))
    return Fetcher(endpoint, "coordinator", put_off, recorder, "a"), sent, recorder


def test_other_events_keep_their_order_and_all_pieces_are_one_transfer():
    others, put_off = [received(m.Go(1)), Silent("helper"), received(m.Pieces(), "x", key="helper")], deque()
    pieces = [received(m.Pieces(), "ab", at_ms=5), received(m.Pieces(), "c", at_ms=8)]
    fetcher, sent, recorder = fetcher_with([others[0], pieces[0], *others[1:], pieces[1]], put_off)
    with fetcher.fetching([]) as blobs:
        assert [next(blobs) for _ in range(3)] == list("abc")
    assert list(put_off) == others
    assert sent == [m.Fetch([]), m.Taken(), m.Taken()]
    assert [(span.start_ms, span.end_ms, span.size_bytes) for span in recorder.take().spans] == [(5, 9, 20)]


@pytest.mark.parametrize("came_earlier", [False, True])
@pytest.mark.parametrize("end", [received(m.Finish(0, "")), Silent("coordinator"), Broken("coordinator", "")])
def test_it_ends_with_the_run(end, came_earlier):
    events = [end] * (not came_earlier) + [received(m.Pieces(), "a")]
    fetcher, _, _ = fetcher_with(events, deque([end] * came_earlier))
    with pytest.raises(FetchEndedError) as ended, fetcher.fetching([]) as blobs:
        next(blobs)
    assert ended.value.event is end


def test_what_is_left_of_a_fetch_that_was_broken_off_is_not_taken_for_the_next():
    fetcher, _, _ = fetcher_with(
        [received(m.Pieces(0), "a"), received(m.Pieces(0), "b"), received(m.Pieces(1), "c")], deque()
    )
    for first in "ac":
        with fetcher.fetching([]) as blobs:
            assert next(blobs) == first
