"""Judging the clients' data beside each other's and the test set, for mistakes that would pass for training."""

from collections.abc import Mapping

from splitrt._coordinator.preparation.data_conflicts import conflicts
from splitrt._data.formats.idx import GARMENTS
from splitrt._errors import InputError
from splitrt._job.settings import Job
from splitrt._transport.messages import DataSummary
from splitrt._words import some


class OwnClasses:
    """The classes of the data that the user gave a path to. The built-in sample has no place beside those."""

    def __init__(self, job: Job, datasets: Mapping[str, DataSummary], test_classes: list[str] | None) -> None:
        self._job, self._test_classes = job, test_classes
        self._of_clients = {name for each in datasets.values() if each.has_path for name in each.classes or ()}
        self._all = self._of_clients | set(test_classes or () if job.data.path else ())
        #: The clients that the run begins with. Those that come later must go with them.
        self._first = {name: datasets[name] for name in sorted(datasets) if not self._fell_back(datasets[name])}

    def objection(self, dataset: DataSummary) -> str | None:
        """Why a client cannot take part."""
        if not self._fell_back(dataset):
            is_first = any(dataset is each for each in self._first.values())
            if self._job.data.partition and self._job.data.reload:  # The data has moved on. Each round compares it.
                return None
            return None if is_first else self._conflict(self._first | {"this client": dataset})
        return (
            "it was started without --data, so it loaded the Fashion-MNIST sample, while the run's classes are "
            f"{some(sorted(self._all))}. Give it its path, with --data or as its `data` in the job."
        )

    def check(self) -> None:
        """Refuse the run if the first clients' data does not go together, or with the test set."""
        if conflict := self._conflict(self._first):
            raise InputError(f"{self._job.file}: {conflict}")
        if not self._job.data.path and _is_sample_beside(self._test_classes, self._of_clients):
            raise InputError(
                f"{self._job.file}: data.test gave the Fashion-MNIST sample, as the job has no data.path, while the "
                f"clients' classes are {some(sorted(self._of_clients))}. Set data.path to your test data, or remove "
                "data.test."
            )

    def _fell_back(self, dataset: DataSummary) -> bool:
        return not dataset.has_path and _is_sample_beside(dataset.classes, self._all)

    def _conflict(self, datasets: Mapping[str, DataSummary]) -> str | None:
        return next(conflicts(self._job, datasets, self._test_classes), None) if datasets else None


def _is_sample_beside(classes: list[str] | None, own: set[str]) -> bool:
    return classes == GARMENTS and bool(own) and own.isdisjoint(GARMENTS)
