"""Finished runs side by side: a table of means and spreads, CSV files, and a page of curves."""

import itertools
import math
import os
import statistics
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from splitrt._errors import InputError
from splitrt._files import readable, write_file
from splitrt._notebook_html import framed, paragraphs
from splitrt._report.compared_runs import ComparedRun, read_groups
from splitrt._report.document import document
from splitrt._runs.records import MISSED_DEADLINE
from splitrt._runs.round_table import METRIC_PREFIX, model_figures
from splitrt._table import Cell, Rows, as_csv
from splitrt._units import format_bytes
from splitrt._version import __version__
from splitrt._words import some

_ROUNDS_TO, _TIME_TO = "rounds_to_accuracy", "time_to_accuracy_s"
#: The table on the screen leaves these to the CSV files, unless the runs have no other figure of their model.
_LESSER_FIGURES = ("train_loss",)


class _Spread(NamedTuple):
    """A figure over the runs of a group."""

    mean: float
    #: The sample standard deviation, which one run does not have.
    deviation: float | None


class Comparison:
    """Runs side by side. Those that differ only in their seed share a row. A notebook shows its table and curves."""

    def __init__(self, folders: Sequence[Path], to_accuracy: float | None = None) -> None:
        found = read_groups(folders)
        self._groups, self._left_out = found.groups, found.left_out
        self._runs = [run for group in self._groups for run in group]
        self._target = found.to_accuracy if to_accuracy is None else to_accuracy
        self._has_own_metric = any(run.has_own_metric for run in self._runs)
        if to_accuracy is not None:
            check_target(to_accuracy, is_own_metric=self._has_own_metric)
            if all(each.test_accuracy is None for run in self._runs for each in run.summary.rounds):
                raise InputError("These runs have no test accuracy to reach. Their job needs a data.test.")
        self._name = folders[0].resolve().name if len(folders) == 1 else f"{len(self._runs)} runs"

    def table(self) -> Rows:
        """A dict for each group of runs: what sets it apart, and each figure's mean and standard deviation."""
        rows = Rows()
        names = self._figure_names()
        for group in self._groups:
            row: dict[str, Cell] = {**group[0].labels, "runs": len(group)}
            for name in names:
                row[f"{name}_mean"], row[f"{name}_std"] = self._spread(group, name) or (None, None)
            if self._target is not None:
                row |= {"reached": self._reached(group), "speed_up": self._speed_up(group)}
            rows.append(row | _conditions(group))
        return rows

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write comparison.csv, comparison-runs.csv and comparison.html there. Returns the page's path."""
        page = Path(folder, "comparison.html")
        write_file(page.with_suffix(".csv"), as_csv(self.table()))
        write_file(page.with_name("comparison-runs.csv"), as_csv(self._run_table()))
        write_file(page, self._page())
        return page

    def __repr__(self) -> str:
        return "\n".join([str(self._shown_table()), *self._notes()])

    def _repr_html_(self) -> str:
        table = self._shown_table()._repr_html_()
        return table + paragraphs(self._notes()) + framed(self._page(curves_only=True).decode(), "The curves")

    def _figures(self, run: ComparedRun) -> dict[str, float]:
        """Those of the model are the last round's."""
        rounds = run.summary.rounds
        elapsed_s = _elapsed_s(run)
        figures = {"rounds": len(rounds), **model_figures(rounds[-1])}
        figures |= {"round_s": elapsed_s[-1] / len(rounds), "time_s": elapsed_s[-1]}
        figures["bytes"] = sum(each.bytes for each in rounds)
        for index, each in enumerate(rounds):
            if each.round < rounds[-1].ranked_from:  # It was tested on other data.
                continue
            if self._target is not None and each.test_accuracy is not None and each.test_accuracy >= self._target:
                return figures | {_ROUNDS_TO: index + 1, _TIME_TO: elapsed_s[index]}
        return figures

    def _figure_names(self) -> list[str]:
        names = dict.fromkeys(name for run in self._runs for name in self._figures(run))
        others = [name for name in names if name not in (_ROUNDS_TO, _TIME_TO)]
        return others if self._target is None else [*others, _ROUNDS_TO, _TIME_TO]

    def _spread(self, group: Sequence[ComparedRun], name: str) -> _Spread | None:
        """None unless every run has the figure: the mean time of only those that got there would flatter."""
        values = [self._figures(run).get(name, math.nan) for run in group]
        if not all(map(math.isfinite, values)):
            return None
        return _Spread(statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else None)

    def _reached(self, group: Sequence[ComparedRun]) -> int:
        return sum(_TIME_TO in self._figures(run) for run in group)

    def _speed_up(self, group: Sequence[ComparedRun]) -> float | None:
        """Over the first group. A run that lost clients did less work, and so has none and gives none."""
        if self._groups[0][0].lost or group[0].lost:
            return None
        baseline, own = self._spread(self._groups[0], _TIME_TO), self._spread(group, _TIME_TO)
        return baseline.mean / own.mean if baseline and own and own.mean else None

    def _run_table(self) -> Rows:
        rows, names = Rows(), self._figure_names()
        for run in self._runs:
            figures = self._figures(run)
            row: dict[str, Cell] = {"run": run.name, **run.labels, "seed": run.seed}
            rows.append(row | {name: figures.get(name) for name in names} | _conditions([run]))
        return rows

    def _shown_table(self) -> Rows:
        names = self._figure_names()
        if any(name.startswith(("test_", "validation_")) for name in names):
            names = [name for name in names if name not in _LESSER_FIGURES]
        rows = Rows()
        for group in self._groups:
            row: dict[str, Cell] = {name: text or "-" for name, text in group[0].labels.items()}
            row["Runs"] = len(group)
            for name in names:
                if name != _ROUNDS_TO:
                    row[self._heading(name)] = self._in_words(name, self._spread(group, name))
            if self._target is not None:
                if (reached := self._reached(group)) < len(group):
                    row[self._heading(_TIME_TO)] = f"{reached} of {len(group)} reached" if reached else "not reached"
                speed_up = self._speed_up(group)
                row["Speed-up"] = "" if speed_up is None else f"{speed_up:.2f}"
            rows.append(row)
        return rows

    def _heading(self, name: str) -> str:
        if name == _TIME_TO:
            return f"Time to {self._target_in_words()}"
        if name.startswith(METRIC_PREFIX):
            return f"Test: {name.removeprefix(METRIC_PREFIX)}"
        special = {"round_s": "Round", "time_s": "Time", "bytes": "Sent", "train_loss": "Training loss"}
        heading = special.get(name) or name.replace("_", " ").capitalize()
        return heading.replace("accuracy", "metric") if self._has_own_metric else heading

    def _target_in_words(self) -> str:
        assert self._target is not None
        return f"{self._target:g}" if self._has_own_metric else f"{100 * self._target:g}%"

    def _is_share(self, name: str) -> bool:
        return name in ("test_accuracy", "validation_accuracy") and not self._has_own_metric

    def _in_words(self, name: str, spread: _Spread | None) -> str:
        if spread is None:
            return ""
        if name == "bytes":
            return format_bytes(spread.mean)
        if self._is_share(name):
            return _with_deviation(spread, lambda share: f"{100 * share:.1f}") + "%"
        if name == "rounds":
            return _with_deviation(_Spread(spread.mean, spread.deviation or None), lambda count: f"{round(count, 1):g}")
        # Three digits of the mean, and the deviation to the same place.
        places = min(6, max(0, 2 - math.floor(math.log10(abs(spread.mean) or 1))))
        is_time = name in ("round_s", "time_s", _TIME_TO)
        return _with_deviation(spread, lambda number: f"{number:.{places}f}") + (" s" if is_time else "")

    def _notes(self) -> list[str]:
        notes = []
        if any(len(group) > 1 for group in self._groups):
            notes.append("Each figure is the mean ± the standard deviation over a row's runs.")
        if self._target is not None and self._speed_up(self._groups[0]) is None:
            why = "lost clients" if self._runs[0].lost else "did not reach the target in all of its runs"
            notes.append(f"There are no speed-ups, as the first row {why}.")
        elif self._target is not None:
            notes.append("The speed-ups are over the first row.")
        if emulated := [run.name for run in self._runs if run.summary.emulated]:
            where = "" if len(emulated) == len(self._runs) else f" in {some(emulated, 3)}"
            notes.append(f"The devices' speeds and links were emulated{where}.")
        if lost := [run.name for run in self._runs if run.lost]:
            notes.append(f"{some(lost, 3)} lost clients, and so trained on less data than the job has.")
        if late := [run.name for run in self._runs if _missed_deadline(run)]:
            notes.append(f"In {some(late, 3)}, rounds were averaged without the clients that missed the deadline.")
        inexact = _names_by_text(self._runs, lambda run: filter(None, [", ".join(run.summary.approximations)]))
        notes += [f"Not exact in {some(names, 3)}, by {settings}." for settings, names in inexact.items()]
        if busy := [run.name for run in self._runs if _conditions([run])["overloaded"]]:
            notes.append(f"A machine was too busy to keep up in {some(busy, 3)}, so those times are too long.")
        notes += [f"{run.name} failed: {run.summary.error}" for run in self._runs if run.summary.error]
        warned = _names_by_text(self._runs, lambda run: run.summary.warnings)
        notes += [f"In {some(names, 3)}: {warning}" for warning, names in warned.items()]
        return notes + self._left_out

    def _page(self, *, curves_only: bool = False) -> bytes:
        """The data of assets/comparison.js. Names are values in it, never keys, which JavaScript would reorder."""
        rounds = [each for run in self._runs for each in run.summary.rounds]
        names = list(dict.fromkeys(name for each in rounds for name in model_figures(each)))
        shown = self._shown_table()
        data = {
            "name": readable(self._name),
            "version": __version__,
            "curves_only": curves_only,
            "headings": list(shown[0]),
            "label_count": len(self._runs[0].labels),
            "rows": [list(row.values()) for row in shown],
            "notes": self._notes(),
            "figures": [
                {
                    "title": self._heading(name),
                    "is_share": self._is_share(name),
                    "target": self._target if name == "test_accuracy" else None,
                }
                for name in names
            ],
            "groups": [
                {"label": _legend_label(group), "runs": [_curves(run, names) for run in group]}
                for group in self._groups
            ],
        }
        return document(f"{data['name']} · splitrt comparison", ("comparison",), data)


def check_target(target: float, *, is_own_metric: bool) -> None:
    if not math.isfinite(target) or not (is_own_metric or 0 < target <= 1):
        raise InputError(
            f"The accuracy to reach is {target:g}, but must be above 0 and at most 1. For 85%, write 0.85."
        )


def _elapsed_s(run: ComparedRun) -> list[float]:
    """The training time up to the end of each round. Set-up, evaluation and pauses between runs do not count."""
    return list(itertools.accumulate(each.measured_ms / 1e3 for each in run.summary.rounds))


def _missed_deadline(run: ComparedRun) -> bool:
    return any(MISSED_DEADLINE in each.left_out.values() for each in run.summary.rounds)


def _names_by_text(runs: Sequence[ComparedRun], texts: Callable[[ComparedRun], Iterable[str]]) -> dict[str, list[str]]:
    names: dict[str, list[str]] = {}
    for run in runs:
        for text in texts(run):
            names.setdefault(text, []).append(run.name)
    return names


def _conditions(runs: Sequence[ComparedRun]) -> dict[str, Cell]:
    return {
        "emulated": int(any(run.summary.emulated for run in runs)),
        "overloaded": int(any(each.overloaded for run in runs for each in run.summary.rounds)),
    }


def _with_deviation(spread: _Spread, write: Callable[[float], str]) -> str:
    return write(spread.mean) + ("" if spread.deviation is None else f" ± {write(spread.deviation)}")


def _legend_label(group: Sequence[ComparedRun]) -> str:
    labels = group[0].labels
    parts = [text if name == "method" else f"{name} = {text or '-'}" for name, text in labels.items()]
    return ", ".join(parts) or some([run.name for run in group], 3)


def _curves(run: ComparedRun, names: Sequence[str]) -> dict[str, object]:
    figures = [model_figures(each) for each in run.summary.rounds]
    return {"name": run.name, "times_s": _elapsed_s(run), "values": [[each.get(n) for each in figures] for n in names]}
