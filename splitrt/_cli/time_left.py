"""The time that a run has left, in words."""

from splitrt._transport.calls import RunStatus
from splitrt._units import format_ms


def describe_time_left(status: RunStatus) -> str:
    """Empty before the first plan."""
    if status.run_left_ms is None:
        return ""
    run = f"{_roughly(status.run_left_ms)} for the run"
    if (forecast := status.forecast) is None:
        return f"Time left: {run}."
    low, high = format_ms(forecast.predicted_low_ms), format_ms(forecast.predicted_high_ms)
    predicted = f"predicted {format_ms(forecast.predicted_ms)}, 90% interval {low} to {high}"
    return f"Time left: {_roughly(forecast.left_ms)} for the round ({predicted}), {run}."


def _roughly(ms: float) -> str:
    return format_ms(max(1000.0, round(ms, -3)))
