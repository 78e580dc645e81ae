import random

import pytest

from splitrt._planning.calibration.trend import Trend


def after(values, tolerance):
    trend = Trend(tolerance)
    for value in values:
        trend.add(value)
    return trend


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1, 1, 1, 3], 1),
        ([1, 1, 1, 3, 1, 3, 1], 1),
        ([1, 1, 1, 3, 0.3], 1),
        ([1, 1, 1.05, 3], 1.02),
        ([1, 1, 1, 3, 3], 3),
        ([1, 1, 1, 2, 3], 3),
        ([1, 1, 1, 1.1, 1.1], 1.1),
        ([1.02, 0.98, 1.02, 0.98], 1),
        ([0, 0, 0], 0),
        ([0, 0, 0, 5, 5], 5),
    ],
)
def test_the_level_follows_two_values_but_not_one(values, expected):
    assert after(values, 0.12).level == pytest.approx(expected, abs=0.01)


def test_the_same_step_is_a_change_in_a_steady_series_and_noise_in_a_rough_one():
    assert after([1] * 8 + [1.15, 1.15], 0.35).level == pytest.approx(1.15)
    assert after([1.15, 0.85, 1.1, 0.9, 0.8, 1.2, 1.0, 1.0, 0.9, 1.15, 1.15], 0.35).level < 1.08


def error_over_that_of_the_last_value(next_deviation):
    draw, ours, naive = random.Random(0), 0.0, 0.0
    trend, deviation = after([1.0], 0.35), 0.0
    for _ in range(500):
        last, deviation = deviation, next_deviation(draw, deviation)
        ours, naive = ours + abs(trend.value - 1 - deviation), naive + abs(deviation - last)
        trend.add(1 + deviation)
    return ours / naive


@pytest.mark.parametrize(
    ("next_deviation", "most"),
    [
        # The best possible are 0.71, about 0.57, and 0.96.
        pytest.param(lambda draw, _: draw.gauss(0, 0.05), 0.8, id="white"),
        pytest.param(lambda draw, _: draw.expovariate(5) * (draw.random() < 0.2), 0.7, id="skewed"),
        pytest.param(lambda draw, last: 0.85 * last + draw.gauss(0, 0.03), 1.08, id="wandering"),
    ],
)
def test_noise_is_smoothed_and_a_wandering_series_is_followed(next_deviation, most):
    assert error_over_that_of_the_last_value(next_deviation) < most
