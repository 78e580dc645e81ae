import pytest

from splitrt import _clock


@pytest.mark.parametrize(("wall_s", "slept_s", "behind_ms"), [(0.010, [0.070], 0), (0.100, [], 20)])
def test_a_slow_clock_pads_cpu_time_and_says_when_it_cannot(monkeypatch, wall_s, slept_s, behind_ms):
    now, sleeps = {"wall": 0.0, "cpu": 0.0}, []
    monkeypatch.setattr(
        _clock,
        "time",
        type("Time", (), {"monotonic": lambda: now["wall"], "thread_time": lambda: now["cpu"], "sleep": sleeps.append}),
    )
    clock = _clock.SlowClock(8)
    clock.begin()
    now.update(wall=wall_s, cpu=0.010)
    assert clock.elapsed_ms() == pytest.approx(80)
    assert clock.end() == pytest.approx(behind_ms)
    assert sleeps == pytest.approx(slept_s)
