"""Showing and storing what data each client has."""

from collections.abc import Mapping

from splitrt._coordinator.reporting.reporter import Reporter
from splitrt._runs.writer import RunWriter
from splitrt._transport.messages import DataSummary
from splitrt._types.data_stats import DataStats, stats_in_words

#: More newcomers than this are announced in one line.
_MOST_LINES = 16


class DataCheck:
    """Shows and stores each client's samples and classes."""

    def __init__(self, run: RunWriter, reporter: Reporter) -> None:
        self._run, self._reporter = run, reporter
        self._seen: dict[str, DataSummary] = {}

    def look_at(self, datasets: Mapping[str, DataSummary]) -> None:
        """These are the clients that are present now."""
        new = {name: dataset for name, dataset in datasets.items() if self._seen.get(name) is not dataset}
        if not self._run.rounds:  # A client that has gone before the first round has no part in the run.
            self._run.store_data({name: _stats(datasets[name]) for name in sorted(datasets)})
        if not new:
            return
        self._seen |= new
        stats = {name: _stats(new[name]) for name in sorted(new)}
        self._run.store_data(self._run.data | stats)
        for line in _announcement(stats):
            self._reporter.note(line)


def _stats(dataset: DataSummary) -> DataStats:
    return dataset.stats or DataStats(samples=dataset.samples)


def _announcement(stats: Mapping[str, DataStats]) -> list[str]:
    if len(stats) <= _MOST_LINES:
        return [f"{name} has {stats_in_words(each)}." for name, each in stats.items()]
    samples = [each.samples for each in stats.values()]
    classes = [len(each.classes) for each in stats.values() if each.classes]
    in_classes = f", in {_span(classes)} classes" if classes else ""
    return [f"{len(stats)} clients have {_span(samples)} samples each{in_classes}. The report lists them all."]


def _span(counts: list[int]) -> str:
    return f"{min(counts):,}" + (f" to {max(counts):,}" if max(counts) > min(counts) else "")
