"""An audit's figures as text, for the terminal and the page alike."""

from collections.abc import Callable, Iterable
from operator import attrgetter
from typing import NamedTuple

from splitrt._audit.result import Audit, PairFigures
from splitrt._units import format_ms

_PLACE_COLUMNS = {
    "Inputs": "input_recovery",
    "Tokens": "token_recovery",
    "Labels from activations": "label_recovery_from_activations",
    "From gradients": "label_recovery_from_gradients",
    "From both": "label_recovery_from_both",
    "From few": "label_recovery_from_few",
    "Targets": "target_recovery",
}


def percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.0%}"


def _share_range(shares: Iterable[float | None]) -> str | None:
    known = sorted(share for share in shares if share is not None)
    return " to ".join(dict.fromkeys(map(percent, known[:1] + known[-1:]))) or None


class Finding(NamedTuple):
    """One thing that a helper could recover, over all pairs of cuts."""

    title: str
    what: str
    figure: Callable[[PairFigures], float | None]
    shares: str
    chance: str


def findings(audit: Audit) -> list[Finding]:
    first = audit.cuts[0]
    kinds = (
        ("Labels named", "the labels", attrgetter("label_recovery"), first.label_chance),
        ("Variance of the inputs recovered", "the inputs' variance", attrgetter("input_recovery"), first.input_chance),
        ("Tokens named", "the tokens", attrgetter("token_recovery"), first.token_chance),
        ("Targets named", "the targets", attrgetter("target_recovery"), first.target_chance),
    )
    return [
        Finding(title, what, figure, shares, percent(chance))
        for title, what, figure, chance in kinds
        if (shares := _share_range(map(figure, audit.cuts)))
    ]


def verdict(audit: Audit) -> str:
    pairs = audit.cuts
    found = [f"{each.shares} of {each.what} (chance is {each.chance})" for each in findings(audit)]
    if not found:
        return "What crosses the cuts cannot be told apart by sample or position, so nothing was probed."
    where = f"At cuts {list(pairs[0].cuts)}" if len(pairs) == 1 else f"Over {len(pairs)} pairs of cuts"
    return f"{where}, a helper could recover {', and '.join(found)}."


def place_table(audit: Audit) -> tuple[list[str], list[list[str]]]:
    """Headings and rows. The first two columns are text."""
    places = audit.places
    columns = {"Cut": [str(place.cut) for place in places], "After layer": [place.after_layer for place in places]}
    for heading, field in _PLACE_COLUMNS.items():
        shares = [getattr(place, field) for place in places]
        if any(share is not None for share in shares):
            columns[heading] = list(map(percent, shares))
    times_ms = [place.round_ms for place in places]
    if least_ms := min(filter(None, times_ms), default=None):
        columns["Round"] = [f"{format_ms(ms)} ({ms / least_ms - 1:+.0%})" if ms else "-" for ms in times_ms]
    return list(columns), [list(row) for row in zip(*columns.values(), strict=True)]


def table_note(audit: Audit) -> str:
    note = "A helper with cuts [a, b] sees every row from a to b."
    if any(place.round_ms for place in audit.places):
        note += " The round is predicted for the fleet with no first cut before that row, where any plan fits."
    return note
