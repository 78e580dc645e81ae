"""What the words on a workbook's sheet mean: a column's heading and unit, and the label of a row of totals."""

import re
import statistics
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple


class Layout(NamedTuple):
    """The columns that one kind of sheet needs."""

    #: In the order that they have without headings: each column's name, and the words that headings use for it.
    columns: dict[str, str]
    #: The unit that holds where none is given, and how many of it each known unit is.
    unit: str
    units: dict[str, float]


def _units(factors: dict[str, float]) -> dict[str, float]:
    return {word: factor for words, factor in factors.items() for word in words.split()}


TIMES = Layout(
    {
        "forward": "forward forwards forwardpass forwardtime fwd fw fp f fprop",
        "backward": "backward backwards backwardpass backwardtime bwd bw bp b bprop back backprop backpropagation",
        "update": "update updates updating weightupdate updatetime upd wu u optimizer optimiser optim opt step",
    },
    "ms",
    _units(
        {
            "ms msec millis millisecond milliseconds": 1.0,
            "s sec secs second seconds": 1e3,
            "us μs usec microsecond microseconds": 1e-3,
            "ns nsec nanosecond nanoseconds": 1e-6,
        }
    ),
)
SIZES = Layout(
    {
        "activation": "activation activations act acts output outputs",
        "weights": "weights weight parameters parameter params param",
    },
    "KB",
    _units(
        {
            "kb kib kbyte kbytes kilobyte kilobytes": 1.0,
            "b byte bytes": 1 / 1024,
            "mb mib mbyte mbytes megabyte megabytes": 1024.0,
            "gb gib gbyte gbytes gigabyte gigabytes": 1024.0**2,
        }
    ),
)

_LAYER = re.compile(r"layers?( (index|idx|id|no|nr|num|number|#))?")
#: With one of these words, a heading speaks of something else than a layer's time or size.
_OTHER_MEASURES = re.compile(
    r"totals?|sum|cumulative|cum|std|stdev|stddev|sd|deviation|variance|err|error|min|minutes|max|share|percent|%|ratio|rate"
    r"|count|millions?|bits?|[kmg]bits?|[kmg]?flops?|macs|cycles|energy|power|watts?|temperature|temp|shape"
)
_TOTAL = re.compile(r"(grand |sub ?)?totals?\b.*|.*\btotal|σ|∑")
_STATISTICS: dict[str, Callable[[Sequence[float]], float]] = {
    "mean": statistics.fmean,
    "average": statistics.fmean,
    "avg": statistics.fmean,
    "median": statistics.median,
    "min": min,
    "minimum": min,
    "max": max,
    "maximum": max,
}


def words_of(cell: Any) -> list[str]:
    """In lower case, however they were joined: "forwardTime_ms" has three."""
    if not isinstance(cell, str):
        return []
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", cell[:200]))
    # In "layer's" and in "per second" there is no unit.
    text = re.sub(r"(/|\bper )\s*(s|sec|second)\b", " rate", re.sub(r"['’]s\b", "", text.casefold()))
    return re.findall(r"[^\W\d_]+|[#%∑]", text)


def columns_named(cell: Any, layout: Layout) -> list[str]:
    """The columns that a heading speaks of. A single letter counts only as its first word, where it is no unit."""
    words = words_of(cell)
    telling = {word for word in words if len(word) > 1} | set(words[:1])
    if telling & {"forward", "backward", "fwd", "bwd"}:
        telling.discard("step")
    return [name for name, synonyms in layout.columns.items() if telling.intersection(synonyms.split())]


def is_other_measure(cell: Any, layout: Layout) -> bool:
    """Such as "total", "forward + backward", "forward (std)", or "forward (MB)" among times."""
    words = words_of(cell)
    foreign = (SIZES if layout is TIMES else TIMES).units.keys() | ({"memory"} if layout is TIMES else {"m", "time"})
    is_other = any(_OTHER_MEASURES.fullmatch(word) or word in foreign for word in words if word != "b")
    return is_other or len(columns_named(cell, layout)) > 1


def is_layer_heading(cell: Any) -> bool:
    return bool(_LAYER.fullmatch(" ".join(words_of(cell))))


def units_in(cell: Any, layout: Layout, *, is_heading: bool = False) -> set[float]:
    """A heading of one letter is a name, and not a unit."""
    words = [] if is_heading and len(str(cell).strip()) == 1 else words_of(cell)
    return {layout.units[word] for word in words if word in layout.units}


def units_in_title(cell: Any, layout: Layout) -> set[float]:
    """Only those that are given as a unit: "in seconds" or "(s)"."""
    phrases = re.findall(r"\bin (\w+)|[(\[](\w+)[)\]]", cell[:1000]) if isinstance(cell, str) else []
    return {factor for phrase in phrases for factor in units_in("".join(phrase), layout)}


def is_total(cell: Any) -> bool:
    return bool(_TOTAL.fullmatch(" ".join(words_of(cell))))


def statistic_named(cell: Any) -> Callable[[Sequence[float]], float] | None:
    """What a row with this label would hold of the other rows."""
    words = words_of(cell)
    if is_total(cell) or words[:1] in (["sum"], ["overall"], ["all"]):
        return sum
    return _STATISTICS.get(" ".join(word for word in words if word not in TIMES.units | SIZES.units))
