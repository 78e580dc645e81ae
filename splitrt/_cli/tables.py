"""What both a run and `splitrt status` print: the devices, the plan, and the time left."""

from collections.abc import Sequence

from rich.progress_bar import ProgressBar
from rich.table import Table

from splitrt._algorithm.plan import RoundPlan
from splitrt._table import text_table
from splitrt._transport.calls import DeviceStatus, RunStatus
from splitrt._units import format_bytes, format_ms


def status_table(devices: Sequence[DeviceStatus], *, bars: bool = False) -> Table:
    rows = []
    for device in devices:
        done, batches = device.batches or (0, 0)
        bar = [ProgressBar(batches, done, width=20) if batches else ""] * bars
        rows.append([device.name, device.role, *bar, device.state])
    return text_table(["Device", "Role", *[""] * bars, "State"], rows)


def plan_table(plan: RoundPlan, layer_names: Sequence[str]) -> Table:
    rows = []
    for client, choice in sorted(plan.choices.items()):
        memory = format_bytes(plan.memory_bytes[client])
        if choice.is_unsplit:
            rows.append([client, "-", "-", "none: it trains unsplit", "-", memory])
            continue
        a, b = choice.cuts
        layers = f"{layer_names[a]} to {layer_names[b - 1]}"
        rows.append([client, choice.helper, str([a, b]), layers, choice.codec.name, memory])
    return text_table(["Client", "Helper", "Cuts", "The helper's layers", "Codec", "Memory"], rows)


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
