"""Whose word a device takes."""

from functools import partial

import pytest

from splitrt._algorithm.dispatch import Dispatch
from splitrt._algorithm.operations import Algorithm
from splitrt._client.machine import ClientMachine
from splitrt._helper.machine import HelperMachine
from splitrt._transport import limits
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob, Layout
from splitrt._types.micro_batches import MicroBatch
from splitrt._types.spans import COORDINATOR
from tests.machines.simulation import ClientWork, HelperWork, explain, pack, placed, tell

LANE = placed("mine")


def no_mishap(name):
    return False


def new_helper(explain):
    return HelperMachine(partial(HelperWork, "h", no_mishap, no_mishap), explain, Algorithm())


def new_client():
    return ClientMachine(partial(ClientWork, "mine", no_mishap), Algorithm())


def serve(wave, lane=LANE):
    return m.Serve(wave, 1, [lane], Dispatch("release", {}), precise=False)


def test_a_helper_serves_only_the_clients_assigned_to_it_and_takes_no_orders_from_them():
    helper = new_helper(explain)
    list(helper.handle(COORDINATOR, serve(1), (), 0))
    own_lane = placed("other")

    for message in (m.Activations(1, 0), serve(1, own_lane), m.Cancel(1, "mine"), m.Collect(1, ["mine"])):
        assert not list(helper.handle("other", message, pack("x"), 0))
        assert helper.next_task(0) is None
    list(helper.handle("mine", m.Activations(1, 0), pack("x"), 0))
    assert [send.to for send in helper.run(helper.next_task(0))] == ["mine"]


def test_a_client_takes_tensors_from_its_own_helper_alone_and_orders_from_no_helper():
    client = new_client()
    order = m.Train(1, 1, LANE, lockstep=False, classes=None)
    tell(client, COORDINATOR, order, ())

    for sender, message in [("other", m.Activations(1, 0)), ("h", order), ("h", m.Cancel(1, "mine"))]:
        assert not tell(client, sender, message, pack("x"))
    assert [send.message for send in tell(client, "h", m.Activations(1, 0), pack(["x", 0]))] == [m.Gradients(1, 0)]


def huge(size_bytes):
    """A few bytes that would be this large when decoded."""
    return [Blob(Layout("uint8", [size_bytes], codec="packed"), [b"x"])]


@pytest.mark.parametrize(
    ("second", "blobs", "reason"),
    [
        (MicroBatch(2, 3), pack("x"), "out of turn"),
        (MicroBatch(1, 2), pack("x"), "out of turn"),
        (MicroBatch(1, 3), huge(limits.BATCH_MESSAGE_BYTES), "pass the limit"),
    ],
)
def test_micro_batches_must_come_in_turn_and_together_stay_within_the_limit_of_one_message(second, blobs, reason):
    helper = new_helper(lambda error, *whose: m.Failed("error", str(error), *whose))
    client = new_client()
    list(helper.handle(COORDINATOR, serve(1), (), 0))
    tell(client, COORDINATOR, m.Train(1, 1, LANE, lockstep=False, classes=None), ())
    first = m.Activations(1, 0, MicroBatch(0, 3))
    assert not [*helper.handle("mine", first, pack("x"), 0), *tell(client, "h", first, pack("x"))]

    ((_, failed, _),) = helper.handle("mine", m.Activations(1, 0, second), blobs, 0)
    assert reason in failed.reason
    assert failed.client == "mine"
    assert helper.next_task(0) is None
    with pytest.raises(limits.WireError, match=reason):
        tell(client, "h", m.Activations(1, 0, second), blobs)
