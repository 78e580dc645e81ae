"""A client's own samples, and the account of them that it gives the coordinator."""

import itertools
import math
from collections.abc import Iterator

from splitrt._clock import Clock
from splitrt._data.batches import Batch, Batches, test_batches
from splitrt._data.classes import class_names
from splitrt._data.source import open_client_data, open_collate, open_validation_data
from splitrt._job.code import Code
from splitrt._partition.example import describe
from splitrt._profiling.cold import evict_caches
from splitrt._transport import messages as m


class ClientData:
    """The training data and the held-out data. Only sizes and shapes ever leave this class for the network."""

    def __init__(self, name: str, setup: m.Setup, code: Code, path: str | None) -> None:
        self._name, self._data, self._train = name, setup.data, setup.train
        share = (setup.data, code, name, path, setup.index, setup.count, setup.train.seed)
        self._training = open_client_data(*share)
        self._held_out = open_validation_data(*share)
        self._collate = open_collate(setup.data, code)

    def training_batches(self, classes: list[str] | None) -> Batches:
        return Batches(self._training, self._train, self._name, classes, self._collate)

    def held_out_batches(self, classes: list[str] | None) -> Iterator[Batch]:
        return test_batches(self._held_out, self._train, classes, self._collate, f"{self._name}: data.validate")

    def describe(self, clock: Clock) -> tuple[m.DataSummary | None, list[str]]:
        """The summary, or None if there is no batch to train on; and warnings."""
        batches = self.training_batches(None)
        if not batches.sizes():
            return None, batches.warnings
        survey = batches.survey()
        evict_caches()
        clock.begin()
        batches.example()
        load_ms = clock.elapsed_ms()
        clock.end()
        held_out_samples = 0 if self._held_out is None else len(self._held_out)  # type: ignore[arg-type]
        summary = m.DataSummary(
            samples=batches.samples,
            batches=[(len(list(same)), size) for size, same in itertools.groupby(batches.sizes())],
            example=describe(survey.largest.data, survey.largest.size),
            # With the classes fixed by the job, the coordinator need not learn which of them this client has.
            classes=None if self._data.classes else class_names(self._training),
            load_ms=load_ms,
            small=[describe(batch.data, batch.size) for batch in survey.small],
            fill=survey.fill,
            stacked_lists=batches.stacked_lists,
            held_out_batches=math.ceil(held_out_samples / self._train.batch_size),
        )
        return summary, batches.warnings
