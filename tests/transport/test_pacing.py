import itertools
import secrets

import pytest

from splitrt._errors import InputError
from splitrt._profiling.links import measure_link
from splitrt._transport.pacing import Emulation, Lane, Pacer, create_medium, medium_file


def test_bytes_queue_at_the_rate_and_an_idle_link_saves_nothing_up():
    pacer = Pacer([(0, 8)])  # 1,000 bytes a millisecond.
    assert [pacer.reserve(5000, 100), pacer.reserve(2000, 101), pacer.reserve(1000, 500)] == [105, 107, 501]


def test_a_trace_waits_for_its_start_and_holds_bytes_back_in_an_outage():
    pacer = Pacer([(0, 8), (1, 0), (3, 16)])
    assert pacer.reserve(2_000_000, 0) == 2000
    pacer.started_ms = 5000
    # 500 ms before the outage, 2 s in it, and the other half at twice the rate.
    assert [pacer.reserve(1_000_000, 5500), pacer.reserve(2000, 90_000)] == [8250, 90_001]


def test_a_resumed_trace_goes_on_where_it_was_and_an_outage_there_does_not_stop_the_probes():
    pacer = Pacer([(0, 8), (1, 0), (3, 16)], trace_s=2)
    assert pacer.reserve(2000, 0) == 1
    pacer.started_ms = 100
    assert pacer.reserve(2000, 100) == 1101


@pytest.mark.parametrize(("half_duplex", "down_ms"), [(False, 104), (True, 114)])
def test_the_devices_on_a_medium_queue_behind_each_other_and_within_their_own_rates(half_duplex, down_ms):
    shared = {"shared": [(0, 8)], "medium": secrets.token_hex(), "half_duplex": half_duplex}
    create_medium(shared["medium"])
    try:
        one, slow = Lane(Emulation(**shared), is_up=True), Lane(Emulation(own=[(0, 0.8)], **shared), is_up=True)
        down = Lane(Emulation(**shared), is_up=False)
    finally:
        medium_file(shared["medium"]).unlink()
    assert [one.reserve(5000, 100), slow.reserve(2000, 100), one.reserve(3000, 100)] == [105, 120, 110]
    assert down.reserve(4000, 100) == down_ms
    with pytest.raises(InputError, match="same user"):
        Lane(Emulation(**shared), is_up=True)


@pytest.mark.parametrize(("up_mbit", "down_mbit", "latency_ms"), [(0.5, 2, 40), (30, 100, 1), (2000, 900, 0.1)])
def test_probing_finds_both_rates_and_the_latency(up_mbit, down_mbit, latency_ms):
    link = measure_link(lambda up, down: 2 * latency_ms + up / 125 / up_mbit + down / 125 / down_mbit)
    assert (link.up_mbit, link.down_mbit, link.latency_ms) == pytest.approx((up_mbit, down_mbit, latency_ms))


def probed(transfer_ms, round_trip_ms=1.0):
    """The link, and how long its exchanges took in all. `transfer_ms` gets the size, and the bytes that went before."""
    sent, times_ms = [0, 0], []

    def exchange(*sizes):
        way = int(sizes[1] > 0)
        times_ms.append(round_trip_ms + (transfer_ms(sizes[way], sent[way]) if sizes[way] else 0))
        sent[way] += sizes[way]
        return times_ms[-1]

    return measure_link(exchange), sum(times_ms)


@pytest.mark.parametrize("mbit", [5, 20, 40, 200])
def test_a_steady_link_is_probed_briefly(mbit):
    link, took_ms = probed(lambda size, _: size / 125 / mbit)
    assert link.up_mbit == pytest.approx(mbit) and took_ms < 160


@pytest.mark.parametrize(
    "transfer_ms",
    [
        pytest.param(lambda size, before: max(size / 125e3, (size - max(0, 500e3 - before)) / 2500), id="burst"),
        pytest.param(lambda size, before: size / 2500 + 8, id="overhead"),
        pytest.param(lambda size, before: size / 2500 + (200 if 30e3 < before < 60e3 else 0), id="lost packet"),
    ],
)
def test_an_unsteady_link_is_probed_until_its_rate_shows(transfer_ms):
    link, _ = probed(transfer_ms)
    assert (link.up_mbit, link.down_mbit) == pytest.approx((20, 20), rel=0.1)


def test_a_link_whose_round_trips_vary_is_probed_in_full():
    """As on a busy machine, where short transfers can agree on too low a rate."""
    delays_ms = itertools.cycle([0, 4])

    def exchange(up, down):
        alone_ms = (up + down) / 2500
        return 1 + (alone_ms + min(alone_ms / 3, 8) if alone_ms else next(delays_ms))

    assert measure_link(exchange).up_mbit == pytest.approx(20, rel=0.1)
