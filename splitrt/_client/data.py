"""A client's own samples, and the account of them that it gives the coordinator."""

import itertools
import logging
import math
from collections.abc import Iterator

from splitrt._client.labels import RandomisedLabels, label_secret
from splitrt._clock import Clock
from splitrt._data.batches import Batch, Batches, test_batches
from splitrt._data.census import sketch_of_whole, take_census
from splitrt._data.classes import class_names
from splitrt._data.source import open_client_data, open_collate, open_validation_data
from splitrt._data.stream import is_stream
from splitrt._job.code import Code
from splitrt._partition.example import describe
from splitrt._profiling.cold import cool_down
from splitrt._transport import messages as m
from splitrt._types.data_stats import DataStats, stats_in_words

log = logging.getLogger("splitrt")


class ClientData:
    """The training data and the held-out data. No sample ever leaves this class for the network."""

    def __init__(self, name: str, setup: m.Setup, code: Code, path: str | None) -> None:
        self._name, self._data, self._train = name, setup.data, setup.train
        self._path, self._labels_are_private = path, setup.privacy.label_epsilon is not None
        share = (setup.data, code, name, path, setup.index, setup.count, setup.train.seed)
        self._loaded = self._training = open_client_data(*share)
        self._label_draw, self._warnings = "", []
        if self._labels_are_private and (is_stream(self._loaded) or len(self._loaded)):  # type: ignore[arg-type]
            self._training = randomised = RandomisedLabels(self._loaded, name, setup, label_secret())
            self._label_draw, self._warnings = randomised.draw_name, randomised.warnings
        self._held_out = open_validation_data(*share)
        self._collate = open_collate(setup.data, code)
        #: A full batch, from describing the data until profiling ends.
        self.example: Batch | None = None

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
        cool_down(rested=True)
        clock.begin()
        self.example = batches.example()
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
            stats=self._stats(batches.samples),
            has_path=self._path is not None,
            sketch=sketch_of_whole(self._loaded) if self._data.partition else [],
            label_draw=self._label_draw,
        )
        return summary, batches.warnings + self._warnings

    def _stats(self, samples: int) -> DataStats:
        """The client's own log gets all of them, and the coordinator what it may know."""
        is_share = self._data.partition is not None
        stats = take_census(self._loaded, samples, is_share=is_share, with_classes=not self._labels_are_private)
        origin = "Without --data, data.load gave" if self._path is None else f"From {self._path}, data.load gave"
        log.info("%s %s.", origin, stats_in_words(stats))
        if is_share:  # A partition is an experiment on one shared dataset, whose point is how the classes fall.
            return stats
        return DataStats(samples=samples, classes=None if self._data.classes else stats.classes)
