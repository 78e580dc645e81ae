import pytest

from splitrt._profiling.links import measure_link
from splitrt._transport.pacing import Pacer


def test_bytes_queue_at_the_rate_and_an_idle_link_saves_nothing_up():
    pacer = Pacer(8)  # 1,000 bytes a millisecond.
    assert [pacer.reserve(5000, 100), pacer.reserve(2000, 101), pacer.reserve(1000, 500)] == [105, 107, 501]


@pytest.mark.parametrize(("up_mbit", "down_mbit", "latency_ms"), [(0.5, 2, 40), (30, 100, 1), (2000, 900, 0.1)])
def test_probing_finds_both_rates_and_the_latency(up_mbit, down_mbit, latency_ms):
    link = measure_link(lambda up, down: 2 * latency_ms + up / 125 / up_mbit + down / 125 / down_mbit)
    assert (link.up_mbit, link.down_mbit, link.latency_ms) == pytest.approx((up_mbit, down_mbit, latency_ms))
