"""Comparing the clients' data with each other's and with the test set, for mistakes that would pass for training."""

from collections.abc import Iterator, Mapping

from splitrt._coordinator.own_classes import OwnClasses
from splitrt._coordinator.reporter import Reporter
from splitrt._data.formats.idx import GARMENTS
from splitrt._job.settings import Job
from splitrt._runs.writer import RunWriter
from splitrt._transport.messages import DataSummary
from splitrt._types.data_stats import DataStats, stats_in_words
from splitrt._words import some

#: More newcomers than this are announced in one line.
_MOST_LINES = 16
#: The share of a sketch's bits that rounding or an unseeded augmentation may flip. Other data flips half.
_SKETCH_NOISE = 1 / 8


class DataCheck:
    """Shows and stores each client's samples and classes, and warns of data that is unlikely to be what was meant."""

    def __init__(self, job: Job, run: RunWriter, reporter: Reporter) -> None:
        self._job, self._run, self._reporter = job, run, reporter
        self._seen: dict[str, DataSummary] = {}
        self._doubted: set[str] = set()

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
        # A client that fell back on the sample is about to be dismissed, which leaves no doubt about the run.
        own_classes = OwnClasses(self._job, datasets, None)
        staying = {name: datasets[name] for name in sorted(datasets) if not own_classes.objection(datasets[name])}
        for kind, doubt in _doubts(self._job, staying):
            if kind not in self._doubted:
                self._doubted.add(kind)
                self._reporter.warn([doubt])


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


def _doubts(job: Job, datasets: Mapping[str, DataSummary]) -> Iterator[tuple[str, str]]:
    """Each with its kind, of which the user hears once."""
    first = next(iter(datasets))
    others = [name for name, dataset in datasets.items() if not _is_same_whole(dataset, datasets[first])]
    if job.data.partition and others:
        yield "partition", _about_partition(job.data.partition, datasets, first, others)
    without = [name for name, dataset in datasets.items() if not dataset.has_path]
    fix = "Give every client its path, with --data or as its `data` in the job."
    if len(without) == len(datasets):
        names_paths = job.data.path or any(client.data for client in job.clients)
        took_sample = datasets[first].classes == GARMENTS and not job.data.load.endswith(":fashion_mnist_sample")
        if names_paths and took_sample:
            yield (
                "path",
                f"The job names a data path, but no client was given --data, and all took Fashion-MNIST. {fix}",
            )
    elif without and (others or not job.data.partition):
        example = next(name for name in datasets if name not in without)
        yield "path", f"No --data was given to {some(without)}, unlike to {example}, so data.load chose the data. {fix}"


def _about_partition(partition: str, datasets: Mapping[str, DataSummary], first: str, others: list[str]) -> str:
    kept = sum(dataset.samples for dataset in datasets.values())
    loaded = [_stats(dataset).loaded_samples or 0 for dataset in datasets.values()]
    share = f"only {kept:,} of their {sum(loaded):,} samples are" if all(loaded) else "only a part is"
    return (
        f'data.partition = "{partition}" is for dividing one dataset that all clients load, but {some(others)} '
        f"loaded other data than {first}. Each client drops all but its share, so {share} trained on. "
        "Remove data.partition from the job if each client has its own data."
    )


def _is_same_whole(one: DataSummary, other: DataSummary) -> bool:
    """Whether two clients loaded the same dataset before the partition, as far as can be told."""
    flipped = sum(mine != theirs for mine, theirs in zip(one.sketch, other.sketch, strict=False))
    same_length = len({_stats(one).loaded_samples, _stats(other).loaded_samples} - {None}) < 2
    return same_length and one.classes == other.classes and flipped <= _SKETCH_NOISE * len(one.sketch)
