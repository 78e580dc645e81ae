"""An audit's figures as text, for the terminal and the page alike."""

from collections.abc import Iterable

from splitrt._audit.result import Audit
from splitrt._units import format_ms


def percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.0%}"


def share_range(shares: Iterable[float | None]) -> str | None:
    known = sorted(share for share in shares if share is not None)
    return " to ".join(dict.fromkeys(map(percent, known[:1] + known[-1:]))) or None


def verdict(audit: Audit) -> str:
    pairs, found = audit.cuts, []
    if labels := share_range(pair.label_recovery for pair in pairs):
        found.append(f"{labels} of the labels (chance is {percent(pairs[0].label_chance)})")
    if inputs := share_range(pair.input_recovery for pair in pairs):
        found.append(f"{inputs} of the inputs' variance (chance is 0%)")
    if not found:
        return "What crosses the cuts cannot be told apart by sample, so nothing was probed."
    where = f"At cuts {list(pairs[0].cuts)}" if len(pairs) == 1 else f"Over {len(pairs)} pairs of cuts"
    return f"{where}, a helper could recover {', and '.join(found)}."


def place_table(audit: Audit) -> tuple[list[str], list[list[str]]]:
    """Headings and rows. The first two columns are text."""
    headings = ["Cut", "After layer", "Inputs", "Labels from activations", "From gradients", "From few"]
    least_ms = min(filter(None, (place.round_ms for place in audit.places)), default=None)
    rows = []
    for place in audit.places:
        labels = (
            place.label_recovery_from_activations,
            place.label_recovery_from_gradients,
            place.label_recovery_from_few,
        )
        row = [str(place.cut), place.after_layer, *map(percent, (place.input_recovery, *labels))]
        if least_ms:
            row.append(f"{format_ms(place.round_ms)} ({place.round_ms / least_ms - 1:+.0%})" if place.round_ms else "-")
        rows.append(row)
    return [*headings, "Round from this first cut on"] if least_ms else headings, rows


def table_note(audit: Audit) -> str:
    note = "A helper with cuts [a, b] sees every row from a to b."
    if any(place.round_ms for place in audit.places):
        note += (
            " A round is predicted for plan.min_client_layers with that first number; a dash means that no plan fits."
        )
    return note
