"""The tables that a run and `splitrt status` print."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from rich.console import Console
from rich.progress_bar import ProgressBar
from rich.table import Table

from splitrt._algorithm.plan import RoundPlan
from splitrt._cli.console import WrappingConsole
from splitrt._cli.text import printable
from splitrt._transport.calls import DeviceStatus
from splitrt._units import format_bytes, format_ms

if TYPE_CHECKING:
    from splitrt._cli.comparison import MethodResult


def plain_console(*, stderr: bool = False) -> Console:
    """Names and messages are text, never markup. A file or pipe gets whole lines."""
    console = WrappingConsole(markup=False, highlight=False, emoji=False, soft_wrap=True, stderr=stderr)
    if not console.is_terminal:
        console.width = 400
    return console


def status_table(devices: Sequence[DeviceStatus], *, bars: bool = False) -> Table:
    table = Table("Device", "Role", *[""] * bars, "State", box=None, pad_edge=False)
    for device in devices:
        done, batches = device.batches or (0, 0)
        bar = [ProgressBar(batches, done, width=20) if batches else ""] * bars
        table.add_row(printable(device.name), device.role, *bar, printable(device.state))
    return table


def plan_table(plan: RoundPlan, layer_names: Sequence[str]) -> Table:
    table = Table("Client", "Helper", "Cuts", "The helper's layers", "Codec", "Memory", box=None, pad_edge=False)
    for client, choice in sorted(plan.choices.items()):
        memory = format_bytes(plan.memory_bytes[client])
        if choice.is_unsplit:
            table.add_row(client, "-", "-", "none: it trains unsplit", "-", memory)
            continue
        a, b = choice.cuts
        layers = f"{layer_names[a]} to {layer_names[b - 1]}"
        table.add_row(client, choice.helper, str([a, b]), printable(layers), choice.codec, memory)
    return table


def comparison_table(results: Sequence["MethodResult"], baseline: "MethodResult") -> Table:
    """Times and bytes are the means over the rounds."""
    table = Table("Method", "Round", "Predicted", "Speed-up", "Sent", "Test metric", box=None, pad_edge=False)
    for result in results:
        if not result.rounds:
            table.add_row(result.method, "no plan")
            continue
        measured_ms, metric = result.mean("measured_ms"), result.rounds[-1].test_accuracy
        table.add_row(
            result.title,
            format_ms(measured_ms),
            format_ms(result.mean("predicted_ms")),
            f"{baseline.mean('measured_ms') / measured_ms:.2f}"
            if baseline.rounds and not (baseline.lost or result.lost)
            else "",
            format_bytes(result.mean("bytes")),
            "" if metric is None else f"{metric:.4f}",
        )
    return table
