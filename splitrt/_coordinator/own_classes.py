"""Telling when a client or the test set fell back on the built-in sample, for want of a path."""

from collections.abc import Mapping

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

    def objection(self, dataset: DataSummary) -> str | None:
        """Why a client cannot take part, if it fell back on the sample."""
        if dataset.has_path or not _is_sample_beside(dataset.classes, self._all):
            return None
        return (
            "it was started without --data, so it loaded the Fashion-MNIST sample, while the run's classes are "
            f"{some(sorted(self._all))}. Give it its path, with --data or as its `data` in the job."
        )

    def check_test_set(self) -> None:
        if not self._job.data.path and _is_sample_beside(self._test_classes, self._of_clients):
            raise InputError(
                f"{self._job.file}: data.test gave the Fashion-MNIST sample, as the job has no data.path, while the "
                f"clients' classes are {some(sorted(self._of_clients))}. Set data.path to your test data, or remove "
                "data.test."
            )


def _is_sample_beside(classes: list[str] | None, own: set[str]) -> bool:
    return classes == GARMENTS and bool(own) and own.isdisjoint(GARMENTS)
