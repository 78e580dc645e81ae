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


def test_a_real_clock_says_how_long_the_work_waited_for_a_core(monkeypatch, tmp_path):
    monkeypatch.setattr(_clock, "_SCHEDULER", tmp_path / "schedstat")
    clock = _clock.Clock()
    assert clock.end() == 0
    (tmp_path / "schedstat").write_text("900000000 5000000 12\n")
    clock.begin()
    (tmp_path / "schedstat").write_text("990000000 12500000 14\n")
    assert clock.end() == 7.5


@pytest.mark.parametrize(("make", "alone_ms"), [(_clock.Clock, 2), (lambda: _clock.SlowClock(8), 16)])
def test_a_single_timing_can_leave_out_its_waits_for_a_core(monkeypatch, make, alone_ms):
    now = {"wall": 0.0, "cpu": 0.0, "queued_ms": 0.0}
    monkeypatch.setattr(_clock, "_queued_ms", lambda: now["queued_ms"])
    monkeypatch.setattr(
        _clock, "time", type("Time", (), {"monotonic": lambda: now["wall"], "thread_time": lambda: now["cpu"]})
    )
    clock = make()
    now.update(wall=0.050, cpu=0.002, queued_ms=48.0)
    assert clock.alone_ms() == pytest.approx(alone_ms)
