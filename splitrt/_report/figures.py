"""A comparison's figures as SVG or PDF files, one column of a paper wide."""

import io
import itertools
import math
import re
import statistics
import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from splitrt._errors import InputError
from splitrt._files import write_file
from splitrt._words import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Each format, with what keeps the date out of its files, so that the same runs give the same bytes.
_FORMATS: dict[str, dict[str, None]] = {"svg": {"Date": None}, "pdf": {"CreationDate": None}}
_WIDTH_INCHES = 3.5
#: Okabe and Ito's, which readers with any kind of colour blindness tell apart. Markers do so in grey print.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv"
_MOST_MARKERS = 12
_BAR: Any = {"color": "#9ECAE1", "height": 0.64, "capsize": 2.5, "error_kw": {"linewidth": 0.8}}
_STYLE: Any = {
    "font.size": 8,
    "legend.fontsize": 7,
    "legend.frameon": False,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": "0.9",
    # Publishers refuse Type 3 fonts, which are the default.
    "pdf.fonttype": 42,
    "svg.fonttype": "none",
    "svg.hashsalt": "splitrt",
    # A dollar sign in a user's label is no formula.
    "text.parse_math": False,
}


class Bars(NamedTuple):
    """A bar for each row of a comparison. Each list has, for each row, the values of its runs."""

    axis: str
    values: list[list[float]]
    predicted: list[list[float]] | None = None

    def draw(self, axes: "Axes", labels: Sequence[str]) -> None:
        names = [_wrapped(label, 24) for label in labels]
        lines = max(name.count("\n") + 1 for name in names)
        _set_height(axes, 0.6 + len(names) * max(0.26, 0.1 + 0.13 * lines))
        legend: dict[str, Any] = {}
        for row, values in enumerate(self.values):
            if values:
                deviation = statistics.stdev(values) if len(values) > 1 else None
                bar = axes.barh(row, statistics.fmean(values), xerr=deviation, **_BAR)
                legend["Measured"] = bar.patches[0]
                if bar.errorbar:
                    legend["± s.d. over seeds"] = bar.errorbar
            else:
                axes.text(0, row, " n/a", va="center", color="0.35")
            if self.predicted and self.predicted[row]:
                mean = statistics.fmean(self.predicted[row])
                (legend["Predicted"],) = axes.plot(mean, row, "D", color=_COLOURS[1], markersize=3.5, zorder=3)
        axes.set_yticks(range(len(names)), names)
        axes.tick_params(axis="y", length=0)
        axes.set(xlabel=self.axis, ylim=(len(names) - 0.5, -0.5))
        axes.grid(axis="x")
        if len(legend) > 1:
            _legend(axes, list(legend.values()), list(legend), columns=len(legend))


class Curves(NamedTuple):
    """A line for each row of a comparison: for each of its runs, the points of the rounds, NaN where one has none."""

    across: str
    up: str
    points: list[list[list[tuple[float, float]]]]

    def draw(self, axes: "Axes", labels: Sequence[str]) -> None:
        import numpy as np
        from matplotlib.ticker import MaxNLocator

        lines = []
        for runs, colour, marker in zip(self.points, itertools.cycle(_COLOURS), itertools.cycle(_MARKERS)):
            # Only the rounds that all runs have, as the mean would jump where one of them ends.
            x, y = np.array(list(zip(*runs, strict=False))).transpose(2, 1, 0)
            known = np.isfinite(y).all(axis=0)
            x, y = x[:, known].mean(axis=0), y[:, known]
            mean, every = y.mean(axis=0), max(1, math.ceil(len(x) / _MOST_MARKERS))
            lines += axes.plot(x, mean, color=colour, marker=marker, markersize=3, markevery=every, linewidth=1)
            if len(runs) > 1:
                deviation = y.std(axis=0, ddof=1)
                axes.fill_between(x, mean - deviation, mean + deviation, color=colour, alpha=0.15, linewidth=0)
        if self.across == "Round":
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        axes.set(xlabel=self.across, ylabel=textwrap.fill(printable(self.up), 30))
        axes.grid()
        names = [_wrapped(label, 56) for label in labels]
        columns = max(1, 56 // (max(map(len, labels)) + 6))
        _set_height(axes, 2.1 + 0.15 * math.ceil(sum(name.count("\n") + 1 for name in names) / columns))
        _legend(axes, lines, names, columns)


def check_format(name: str) -> str:
    """Returns the files' ending. A sweep asks before its first run, and so does not fail after its last."""
    ending = str(name).lower().removeprefix(".")
    if ending not in _FORMATS:
        raise InputError(f"Figures can be saved as svg or pdf, not as {name!r}.")
    try:
        import matplotlib
    except ImportError:
        raise InputError("Saving figures needs matplotlib. Install it: pip install matplotlib") from None
    if tuple(map(int, matplotlib.__version__.split(".")[:2])) < (3, 8):
        raise InputError("Saving figures needs matplotlib 3.8 or later. Upgrade it: pip install -U matplotlib")
    return ending


def save_figures(
    charts: Mapping[str, Bars | Curves], labels: Sequence[str], remark: str, folder: Path, ending: str
) -> None:
    """`charts` are by the names of their files. `remark` stands under each, for what a reader must know of the runs."""
    import matplotlib.style
    from matplotlib.figure import Figure

    labels = [printable(label) for label in labels]
    for name, chart in charts.items():
        with matplotlib.style.context(["default", _STYLE]):
            figure, file = Figure(layout="constrained"), io.BytesIO()
            chart.draw(figure.subplots(), labels)
            if remark:
                lines = textwrap.wrap(printable(remark), 76)
                figure.supxlabel("\n".join(lines), fontsize=6, color="0.35")
                figure.set_figheight(figure.get_figheight() + 0.05 + 0.1 * len(lines))
            figure.savefig(file, format=ending, metadata=_FORMATS[ending])
        write_file(folder / f"{name}.{ending}", file.getvalue())


def _wrapped(label: str, width: int) -> str:
    """A pair of cuts stays on one line."""
    return textwrap.fill(re.sub(r"(?<=\d,) (?=\d)", "\0", label), width).replace("\0", " ")


def _set_height(axes: "Axes", inches: float) -> None:
    axes.figure.figure.set_size_inches(_WIDTH_INCHES, inches)


def _legend(axes: "Axes", handles: Sequence[Any], names: Sequence[str], columns: int) -> None:
    # The names are set afterwards, since matplotlib passes over one that begins with an underscore.
    legend = axes.figure.legend(handles, ["-"] * len(names), loc="outside upper center", ncols=columns)
    for text, name in zip(legend.get_texts(), names, strict=True):
        text.set_text(name)
