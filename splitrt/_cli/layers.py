"""What `splitrt profile` prints."""

from collections.abc import Iterator

from rich.table import Table

from splitrt._cli.text import say
from splitrt._job.settings import Cuts
from splitrt._profiling.overview import Overview
from splitrt._table import text_table
from splitrt._units import format_bytes, format_ms

_LAYER_COLUMNS = ("Forward", "Backward", "Update", "Output", "Weights", "Memory")
_CUT_COLUMNS = ("Time", "Sent", "Weights", "Memory", "Helper's copy")


def print_overview(overview: Overview) -> None:
    outline = overview.outline
    say(f"{len(outline.layers)} layers at batch size {outline.example.samples} on {overview.hardware}", "")
    say(_layers(overview), *_notes(overview), "")
    say(f"What a client with {format_bytes(overview.reach.memory_bytes)} would keep, and do per batch:", "")
    say(_choices(overview), "Cuts [a, b] give a helper layers a to b - 1, and leave the rest with the client.")


def _layers(overview: Overview) -> Table:
    rows = []
    times = overview.times
    columns = (times.forward_ms, times.backward_ms, times.update_ms)
    for index, (layer, memory) in enumerate(zip(overview.outline.layers, overview.memory, strict=True)):
        sizes = (layer.output_bytes, memory.weight_bytes + memory.frozen_bytes, memory.memory_bytes)
        rows.append([str(index), layer.name, *(_time(column[index]) for column in columns), *map(format_bytes, sizes)])
    everything = (0, overview.reach.count)
    sizes_in_all = (_weight_bytes(overview, everything), overview.reach.bytes_for(everything))
    rows.append(["", "Unsplit", *(_time(*column) for column in columns), "", *map(format_bytes, sizes_in_all)])
    return text_table(["#", "Layer", *_LAYER_COLUMNS], rows, text_columns=2)


def _notes(overview: Overview) -> Iterator[str]:
    layers = overview.outline.layers
    if None in overview.times.forward_ms:
        yield "A layer without times does not fit this memory."
    if not overview.checked:
        yield "The whole model does not fit this memory, so its layers are not checked against it. A run checks them."
    if joined := [str(index) for index, layer in enumerate(layers) if not layer.can_cut_after]:
        yield f"There can be no cut after layer {', '.join(joined)}."
    closed = [(index, layer.why_no_cut) for index, layer in enumerate(layers) if layer.can_cut_after]
    for reason in dict.fromkeys(reason for _, reason in closed if reason):
        numbers = ", ".join(str(index) for index, own in closed if own == reason)
        yield f"No cut is offered after layer {numbers}: {reason}."
    if overview.outline.held_home:
        yield overview.outline.held_home
    for first, second in overview.outline.ties:
        if (first, second) != (0, len(layers) - 1):  # Those are always the client's.
            yield f"Layers {first} and {second} share weights or inputs, so they stay on one side."


def _choices(overview: Overview) -> Table:
    outline, reach = overview.outline, overview.reach
    widest, choices = outline.widest_cuts(overview.min_client_layers), dict(overview.pinned)
    if widest:
        choices["fewest layers"] = max(widest, key=lambda cuts: cuts[1] - cuts[0])
    # For each first cut, its best second cut by either measure.
    lightest, narrowest, gradient_bytes = [], [], [0, *(layer.gradient_bytes for layer in outline.layers)]
    for a, seconds in _fitting(overview, widest):
        lightest.append((a, min(reversed(seconds), key=gradient_bytes.__getitem__)))
        narrowest.append((a, seconds[0]))
    if lightest:
        choices["least traffic"] = min(lightest, key=lambda cuts: (_sent_bytes(overview, cuts), cuts[0] - cuts[1]))
        choices["most layers"] = min(narrowest, key=lambda cuts: (cuts[1] - cuts[0], reach.client_bytes(cuts)))
    rows = []
    for label, (a, b) in choices.items():
        if not outline.allows(a, b):
            rows.append([label, f"[{a}, {b}]", *[""] * len(_CUT_COLUMNS), "illegal"])
            continue
        times, client_bytes = overview.times, reach.client_bytes((a, b))
        spent_ms = [ms for row in (times.forward_ms, times.backward_ms, times.update_ms) for ms in row[:a] + row[b:]]
        sizes = (
            _sent_bytes(overview, (a, b)),
            _weight_bytes(overview, (0, a), (b, reach.count)),
            client_bytes,
            sum(layer.memory_bytes for layer in overview.memory[a:b]),
        )
        fits = "yes" if client_bytes <= reach.memory_bytes else "no"
        rows.append([label, f"[{a}, {b}]", _time(*spent_ms), *map(format_bytes, sizes), fits])
    return text_table(["Choice", "Cuts", *_CUT_COLUMNS, "Fits"], rows, text_columns=2)


def _fitting(overview: Overview, widest: list[Cuts]) -> Iterator[tuple[int, list[int]]]:
    """Each first cut with the second cuts at which the client's parts fit, if there are any."""
    outline, reach = overview.outline, overview.reach
    earliest = 0
    for a, latest in widest:
        # A later first cut leaves less room for part-3, so this only ever moves on.
        earliest = max(earliest, a + 1)
        while earliest <= latest and reach.client_bytes((a, earliest)) > reach.memory_bytes:
            earliest += 1
        if seconds := [b for b in range(earliest, latest + 1) if outline.allows(a, b)]:
            yield a, seconds


def _sent_bytes(overview: Overview, cuts: Cuts) -> int:
    first, second = (overview.outline.layers[cut - 1] for cut in cuts)
    return first.output_bytes + second.gradient_bytes


def _weight_bytes(overview: Overview, *ranges: Cuts) -> int:
    held = [layer for start, stop in ranges for layer in overview.memory[start:stop]]
    return sum(layer.weight_bytes + layer.frozen_bytes for layer in held)


def _time(*times_ms: float | None) -> str:
    """Their sum, if all were measured."""
    return "-" if None in times_ms else format_ms(sum(filter(None, times_ms)))
