"""Finished runs side by side: a table of means and spreads, CSV files, a page of curves, and figures."""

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
from splitrt._report.figures import Bars, Curves, check_format, save_figures
from splitrt._runs.folder import file_name
from splitrt._runs.records import MISSED_DEADLINE, error_share
from splitrt._runs.round_table import METRIC_PREFIX, model_figures
from splitrt._table import Cell, Rows, as_csv
from splitrt._units import format_bytes
from splitrt._version import __version__
from splitrt._words import some

_ROUNDS_TO, _TIME_TO = "rounds_to_accuracy", "time_to_accuracy_s"
#: The table on the screen leaves these to the CSV files, unless the runs have no other figure of their model.
_LESSER_FIGURES = ("train_loss",)
#: On the screen, these have a table of their own. By name, each one's heading.
_TIMING = {
    "batch_measured_ms": "Batch makespan",
    "batch_predicted_ms": "Predicted",
    "batch_error": "Mean error",
    "round_predicted_s": "Predicted round",
    "round_error": "Round error",
    "planning_ms": "Planning",
    "first_planning_ms": "First plan",
}
_HEADINGS = {"round_s": "Round", "time_s": "Time", "bytes": "Sent", "train_loss": "Training loss", **_TIMING}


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
        is_by_method = "method" in self._runs[0].labels
        #: The time that the speed-ups are of, if there are any.
        self._race = _TIME_TO if self._target is not None else "round_s" if is_by_method else None
        self._has_own_metric = any(run.has_own_metric for run in self._runs)
        if to_accuracy is not None:
            check_target(to_accuracy, is_own_metric=self._has_own_metric)
            if all(each.test_accuracy is None for run in self._runs for each in run.summary.rounds):
                raise InputError("These runs have no test accuracy to reach. Their job needs a data.test.")
        self._name = folders[0].resolve().name if len(folders) == 1 else f"{len(self._runs)} runs"
        self._figures = {run.name: self._figures_of(run) for run in self._runs}

    def table(self) -> Rows:
        """A dict for each group of runs: what sets it apart, and each figure's mean and standard deviation."""
        rows = Rows()
        names = self._figure_names()
        for group in self._groups:
            row: dict[str, Cell] = {**group[0].labels, "runs": len(group)}
            for name in names:
                row[f"{name}_mean"], row[f"{name}_std"] = self._spread(group, name) or (None, None)
            if self._target is not None:
                row["reached"] = self._reached(group)
            if self._race:
                row["speed_up"] = self._speed_up(group)
            rows.append(row | _conditions(group))
        return rows

    def save(self, folder: str | os.PathLike[str], *, figures: str | None = None) -> Path:
        """Write comparison.csv, comparison-runs.csv and comparison.html there. Returns the page's path.

        With `figures`, "svg" or "pdf", each figure is also drawn into the folder `figures`. That needs matplotlib.
        """
        ending = None if figures is None else check_format(figures)
        page = Path(folder, "comparison.html")
        write_file(page.with_suffix(".csv"), as_csv(self.table()))
        write_file(page.with_name("comparison-runs.csv"), as_csv(self._run_table()))
        write_file(page, self._page())
        if ending:
            labels = [_legend_label(group) for group in self._groups]
            save_figures(self._charts(), labels, _remark(self._runs), page.with_name("figures"), ending)
        return page

    def __repr__(self) -> str:
        return "\n".join(["\n\n".join(map(str, self._shown_tables())), *self._notes()])

    def _repr_html_(self) -> str:
        tables = "".join(table._repr_html_() for table in self._shown_tables())
        return tables + paragraphs(self._notes()) + framed(self._page(curves_only=True).decode(), "The curves")

    def _figures_of(self, run: ComparedRun) -> dict[str, float]:
        """Those of the model are the last round's."""
        rounds = run.summary.rounds
        elapsed_s = _elapsed_s(run)
        figures = {"rounds": len(rounds), **model_figures(rounds[-1])}
        figures |= {"round_s": elapsed_s[-1] / len(rounds), "time_s": elapsed_s[-1]}
        figures["bytes"] = sum(each.bytes for each in rounds)
        figures |= _timing(run)
        for index, each in enumerate(rounds):
            if each.round < rounds[-1].ranked_from:  # It was tested on other data.
                continue
            if self._target is not None and each.test_accuracy is not None and each.test_accuracy >= self._target:
                return figures | {_ROUNDS_TO: index + 1, _TIME_TO: elapsed_s[index]}
        return figures

    def _figure_names(self) -> list[str]:
        names = dict.fromkeys(name for run in self._runs for name in self._figures[run.name])
        others = [name for name in names if name not in (_ROUNDS_TO, _TIME_TO)]
        return others if self._target is None else [*others, _ROUNDS_TO, _TIME_TO]

    def _values(self, group: Sequence[ComparedRun], name: str) -> list[float]:
        """Empty unless every run has the figure: the mean time of only those that got there would flatter."""
        values = [self._figures[run.name].get(name, math.nan) for run in group]
        return values if all(map(math.isfinite, values)) else []

    def _spread(self, group: Sequence[ComparedRun], name: str) -> _Spread | None:
        if not (values := self._values(group, name)):
            return None
        return _Spread(statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else None)

    def _reached(self, group: Sequence[ComparedRun]) -> int:
        return sum(_TIME_TO in self._figures[run.name] for run in group)

    def _speed_up(self, group: Sequence[ComparedRun]) -> float | None:
        """Over the first group. A run that lost clients did less work, and so has none and gives none."""
        if self._groups[0][0].lost or group[0].lost or not self._race:
            return None
        baseline, own = self._spread(self._groups[0], self._race), self._spread(group, self._race)
        return baseline.mean / own.mean if baseline and own and own.mean else None

    def _run_table(self) -> Rows:
        rows, names = Rows(), self._figure_names()
        for run in self._runs:
            figures = self._figures[run.name]
            row: dict[str, Cell] = {"run": run.name, **run.labels, "seed": run.seed}
            rows.append(row | {name: figures.get(name) for name in names} | _conditions([run]))
        return rows

    def _shown_tables(self) -> tuple[Rows, Rows]:
        return self._training_table(), self._timing_table()

    def _training_table(self) -> Rows:
        names = [name for name in self._figure_names() if name not in _TIMING]
        if any(name.startswith(("test_", "validation_")) for name in names):
            names = [name for name in names if name not in _LESSER_FIGURES]
        rows = Rows()
        for group in self._groups:
            row: dict[str, Cell] = {**_shown_labels(group), "Runs": len(group)}
            for name in names:
                if name != _ROUNDS_TO:
                    row[self._heading(name)] = self._in_words(name, self._spread(group, name))
            if self._target is not None and (reached := self._reached(group)) < len(group):
                row[self._heading(_TIME_TO)] = f"{reached} of {len(group)} reached" if reached else "not reached"
            if self._race:
                speed_up = self._speed_up(group)
                row["Speed-up"] = "" if speed_up is None else f"{speed_up:.2f}"
            rows.append(row)
        return rows

    def _timing_table(self) -> Rows:
        """The round's prediction stands in for the batch's, which a run at free pace does not have."""
        present = self._figure_names()
        names = [name for name in _TIMING if name in present]
        if all(self._values(group, "batch_measured_ms") for group in self._groups):
            names = [name for name in names if not name.startswith("round_")]
        rows = Rows()
        for group in self._groups:
            row = _shown_labels(group) | {_TIMING[n]: self._in_words(n, self._spread(group, n)) for n in names}
            rows.append(row | {"Order": _rules(group)} if _rules(self._runs) else row)
        return rows

    def _charts(self) -> dict[str, Bars | Curves]:
        """By the names of their files."""

        def values(name: str, scale: float = 1.0) -> list[list[float]]:
            return [[scale * value for value in self._values(group, name)] for group in self._groups]

        bars = {
            "batch_makespan": Bars("Batch makespan (ms)", values("batch_measured_ms"), values("batch_predicted_ms")),
            "batch_error": Bars("Makespan's error (%)", values("batch_error", 100)),
            "round_time": Bars("Round (s)", values("round_s"), values("round_predicted_s")),
            "round_error": Bars("Round's error (%)", values("round_error", 100)),
            "planning_time": Bars("Planning a round (ms)", values("planning_ms")),
            "first_planning_time": Bars("Planning round 1 (ms)", values("first_planning_ms")),
        }
        if self._target is not None:
            bars["time_to_accuracy"] = Bars(f"{self._heading(_TIME_TO)} (s)", values(_TIME_TO))
        charts: dict[str, Bars | Curves] = {name: chart for name, chart in bars.items() if any(chart.values)}
        for name in self._model_figure_names():
            scale, unit = (100, " (%)") if self._is_share(name) else (1, "")
            for ending, across in (("by_round", "Round"), ("by_time", "Training time (s)")):
                points = [[_points(run, name, scale, across == "Round") for run in group] for group in self._groups]
                charts[file_name(f"{name}_{ending}")] = Curves(across, self._heading(name) + unit, points)
        return charts

    def _model_figure_names(self) -> list[str]:
        rounds = (each for run in self._runs for each in run.summary.rounds)
        return list(dict.fromkeys(name for each in rounds for name in model_figures(each)))

    def _heading(self, name: str) -> str:
        if name == _TIME_TO:
            return f"Time to {self._target_in_words()}"
        if name.startswith(METRIC_PREFIX):
            return f"Test: {name.removeprefix(METRIC_PREFIX)}"
        heading = _HEADINGS.get(name) or name.replace("_", " ").capitalize()
        return heading.replace("accuracy", "metric") if self._has_own_metric else heading

    def _target_in_words(self) -> str:
        assert self._target is not None
        return f"{self._target:g}" if self._has_own_metric else f"{100 * self._target:g}%"

    def _is_share(self, name: str) -> bool:
        is_accuracy = name in ("test_accuracy", "validation_accuracy", "global_validation_accuracy")
        return is_accuracy and not self._has_own_metric

    def _in_words(self, name: str, spread: _Spread | None) -> str:
        if spread is None:
            return ""
        if name == "bytes":
            return format_bytes(spread.mean)
        if self._is_share(name) or name in ("batch_error", "round_error"):
            return _with_deviation(spread, lambda share: f"{100 * share:.1f}") + "%"
        if name == "rounds":
            return _with_deviation(_Spread(spread.mean, spread.deviation or None), lambda count: f"{round(count, 1):g}")
        # Three digits of the mean, and the deviation to the same place.
        places = min(6, max(0, 2 - math.floor(math.log10(abs(spread.mean) or 1))))
        unit = name.rpartition("_")[2] if name in ("round_s", "time_s", _TIME_TO, *_TIMING) else ""
        return f"{_with_deviation(spread, lambda number: f'{number:.{places}f}')} {unit}".rstrip()

    def _notes(self) -> list[str]:
        notes = []
        if any(len(group) > 1 for group in self._groups):
            notes.append("Each figure is the mean ± the standard deviation over a row's runs.")
        if self._race and self._speed_up(self._groups[0]) is None:
            why = "lost clients" if self._runs[0].lost else "did not reach the target in all of its runs"
            notes.append(f"There are no speed-ups, as the first row {why}.")
        elif self._race:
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
        names = self._model_figure_names()
        data = {
            "name": readable(self._name),
            "version": __version__,
            "curves_only": curves_only,
            "label_count": len(self._runs[0].labels),
            "tables": [
                {"headings": list(table[0]), "rows": [list(row.values()) for row in table]}
                for table in self._shown_tables()
            ],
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


def _timing(run: ComparedRun) -> dict[str, float]:
    """Means over the rounds. Errors count without their signs, so that they cannot cancel."""
    rounds = run.summary.rounds
    batches = [(each.batch_predicted_ms, each.batch_measured_ms) for each in rounds]
    batches = batches if all(map(all, batches)) else []
    series: dict[str, Sequence[float | None]] = {
        "batch_measured_ms": [measured_ms for _, measured_ms in batches],
        "batch_predicted_ms": [predicted_ms for predicted_ms, _ in batches],
        "batch_error": [error_share(*pair) for pair in batches],
        "round_predicted_s": [each.predicted_ms / 1e3 for each in rounds],
        "round_error": [error_share(each.predicted_ms, each.measured_ms) for each in rounds],
        "planning_ms": run.planning_ms,
        "first_planning_ms": run.planning_ms[:1],
    }
    return {name: statistics.fmean(abs(each or 0) for each in own) for name, own in series.items() if own}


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
        "order": _rules(runs),
    }


def _rules(runs: Sequence[ComparedRun]) -> str:
    """Unless it is pinned, the helpers' rule can differ between planners, and between rounds."""
    orders = (each.order for run in runs for each in run.summary.rounds if each.order)
    return ", ".join(dict.fromkeys(rule.strip() for order in orders for rule in order.split(",")))


def _with_deviation(spread: _Spread, write: Callable[[float], str]) -> str:
    return write(spread.mean) + ("" if spread.deviation is None else f" ± {write(spread.deviation)}")


def _shown_labels(group: Sequence[ComparedRun]) -> dict[str, Cell]:
    return {name: text or "-" for name, text in group[0].labels.items()}


def _remark(runs: Sequence[ComparedRun]) -> str:
    """A figure travels without the table's notes."""
    conditions, inexact = _conditions(runs), dict.fromkeys(each for run in runs for each in run.summary.approximations)
    remarks = {
        "Emulated devices.": conditions["emulated"],
        "A machine was too busy in some rounds.": conditions["overloaded"],
        f"Not exact in some or all runs: {', '.join(inexact)}.": inexact,
    }
    return " ".join(remark for remark, holds in remarks.items() if holds)


def _points(run: ComparedRun, name: str, scale: float, by_round: bool) -> list[tuple[float, float]]:
    rounds = run.summary.rounds
    places = [float(each.round) for each in rounds] if by_round else _elapsed_s(run)
    return [(x, scale * model_figures(each).get(name, math.nan)) for x, each in zip(places, rounds, strict=True)]


def _legend_label(group: Sequence[ComparedRun]) -> str:
    """A legend has little room, so a setting goes by its last word where no other has the same."""
    labels, parts = group[0].labels, []
    words = [name if name in group[0].code else name.rpartition(".")[2] for name in labels]
    for (name, text), word in zip(labels.items(), words, strict=True):
        if not text:
            parts.append(f"no {name}")
        elif word in ("method", "planner"):
            parts.append(text)
        else:
            parts.append(f"{word if words.count(word) == 1 else name} = {text}")
    return ", ".join(parts) or some([run.name for run in group], 3)


def _curves(run: ComparedRun, names: Sequence[str]) -> dict[str, object]:
    figures = [model_figures(each) for each in run.summary.rounds]
    return {"name": run.name, "times_s": _elapsed_s(run), "values": [[each.get(n) for each in figures] for n in names]}
