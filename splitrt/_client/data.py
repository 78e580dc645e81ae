"""A client's own samples, and the account of them that it gives the coordinator."""

import contextlib
import gc
import itertools
import logging
import operator
from typing import Any

from msgspec import UNSET
from msgspec.structs import replace
from torch.utils.data import default_collate

from splitrt._client.labels import RandomisedLabels, label_secret
from splitrt._clock import Clock
from splitrt._data.batches import Batch, Batches, held_out_rows, test_batches
from splitrt._data.census import take_census
from splitrt._data.classes import class_names, further_classes
from splitrt._data.collate import collate_blank_lists
from splitrt._data.columns import Columns, columns_of
from splitrt._data.loader import Sampled, loader_of, samples_of
from splitrt._data.naming import listed_names
from splitrt._data.partition import Share
from splitrt._data.reloaded import HeldOutPass, ReloadedBatches, glance
from splitrt._data.sketch import sketch_of_whole
from splitrt._data.source import open_client_data, open_collate, open_validation_data, reads_path
from splitrt._data.stream import Stream
from splitrt._data.survey import BatchSurvey
from splitrt._errors import InputError
from splitrt._files import readable
from splitrt._job.code import Code, describe_failure
from splitrt._model.batch.describe import describe, mismatch
from splitrt._profiling.cold import cool_down
from splitrt._transport import messages as m
from splitrt._types.batch import Example
from splitrt._types.data_stats import DataStats, stats_in_words

log = logging.getLogger("splitrt")

#: A DataLoader makes a tensor of each number in a list. No loop trains on more of them than this.
_MOST_UNSTACKED = 1024


class ClientData:
    """The training data and the held-out data. No sample ever leaves this class for the network."""

    def __init__(self, name: str, setup: m.Setup, code: Code, path: str | None) -> None:
        self._name, self._data, self._train = name, setup.data, setup.train
        self._path, self._labels_are_private = path, setup.privacy.label_epsilon is not None
        self._share = (setup.data, code, name, path, setup.index, setup.count, setup.train.seed)
        self._columns = Columns()
        self._training: Any = self._checked(open_client_data(*self._share), "data.load")
        self._loaded = samples_of(self._training)
        self._lacks_path = path is None and reads_path(setup.data, code)
        self._randomised: RandomisedLabels | None = None
        if self._labels_are_private and (isinstance(self._loaded, Stream) or len(self._loaded)):
            self._randomise(setup)
        self._held_out = self._checked(open_validation_data(*self._share), "data.validate")
        self._validator = f"{name}: data.validate"
        self._held_out_rows: list[Any] | None = None
        self._collate = open_collate(setup.data, code)
        self._unstacked: list[Example] = []
        self._earlier = setup.earlier_sizes
        #: The batches that were last counted, and the classes that they number by.
        self._counted: tuple[Batches, list[str] | None] | None = None
        self._lengths = _lengths(self._training)
        self._census: DataStats | None = None
        #: A batch could not be read, and no reading of all batches has succeeded since.
        self._is_suspect = False
        #: A full batch, from describing the data until profiling ends.
        self.example: Batch | None = None

    def training_batches(self, classes: list[str] | None) -> Batches:
        """As they were last counted."""
        if self._counted is None or self._counted[1] != classes:
            kind = ReloadedBatches if self._data.reload else Batches
            self._counted = (
                kind(self._training, self._train, self._name, classes, self._collate, self._earlier),
                classes,
            )
        return self._counted[0]

    def held_out_batches(self, classes: list[str] | None) -> HeldOutPass:
        arguments = self._held_out, self._train, classes, self._collate, self._validator, self._held_out_rows
        return HeldOutPass(*arguments, may_change=self._data.reload)

    def recount(self, classes: list[str] | None) -> m.Recounted:
        """Take the lengths as they are now. They hold until the next call."""
        if self._randomised:
            self._randomised.require_same_samples()
        has_changed = _recount(self._loaded)
        before, self._lengths = self._lengths, _lengths(self._training)
        if has_changed or before != self._lengths:
            self._counted = None
        batches = self.training_batches(classes)
        has_loader = loader_of(self._training) is not None
        return m.Recounted(batches.samples, _grouped(batches.sizes()), self._count_held_out(), has_loader=has_loader)

    def reload(self, order: m.Recount) -> m.Recounted:
        """Load the data as it is now. An error costs this round, and not the client."""
        self._is_suspect |= self._counted is not None and getattr(self._counted[0], "has_failed", False)
        self._training = self._loaded = self._held_out = self._counted = None
        gc.collect()  # The old data is held in cycles, with its files, and there may be no room for both.
        try:
            count = self._reload_training(order)
        except Exception as error:
            return m.Recounted(0, [], 0, problem=problem_in_words(error, self._name))
        try:
            self._held_out = self._checked(open_validation_data(*self._share), "data.validate")
            count.held_out_batches = self._count_held_out()
            if order.classes and count.held_out_batches:
                count.new_classes = further_classes(order.classes, [count.new_classes, class_names(self._held_out)])
        except Exception as error:
            count.held_out_batches, count.held_out_problem = 0, problem_in_words(error, self._name)
        return count

    def describe(self, clock: Clock) -> tuple[m.DataSummary | None, list[str]]:
        """The summary, or None if there is no batch to train on; and warnings."""
        batches = self.training_batches(None)
        if not batches.sizes():
            return None, batches.warnings
        survey = batches.survey(may_grow=self._data.reload)
        cool_down(clock, rested=True)
        clock.begin()
        self.example = batches.example()
        load_ms = clock.alone_ms()  # Its neighbours are loading their data too.
        clock.end()
        if self._data.reload and self.example.size < survey.largest.size:
            self.example, load_ms = survey.largest, load_ms * survey.largest.size / self.example.size
        if 0 < batches.stacked_numbers <= _MOST_UNSTACKED:
            blank = Batches(self._training, self._train, self._name, collate=collate_blank_lists)
            self._unstacked = _examples(blank.survey(may_grow=self._data.reload))
        example, *small = _examples(survey)
        names, randomised = class_names(self._training), self._randomised
        summary = m.DataSummary(
            samples=batches.samples,
            batches=_grouped(batches.sizes()),
            example=example,
            # With the classes fixed by the job, the coordinator need not learn which of them this client has.
            classes=None if self._data.classes else names,
            load_ms=load_ms,
            columns=self._columns.names,
            small=small,
            fill=survey.fill,
            unstacked=self._unstacked,
            held_out_batches=self._count_held_out(),
            held_out=self._held_out_examples(),
            stats=self._stats(batches.samples),
            has_path=not self._lacks_path,
            has_loader=loader_of(self._training) is not None,
            is_endless=batches.is_endless,
            has_mapped_labels=names is None and listed_names(self._training) is not None,
            sketch=sketch_of_whole(self._loaded, with_labels=not self._labels_are_private)
            if self._data.partition
            else [],
            label_draw=randomised.draw_name if randomised else "",
            label_classes=randomised.class_count if randomised else 0,
        )
        return summary, randomised.warnings if randomised else []

    def collate_like(self, example: Example) -> None:
        """Leave lists of numbers as a DataLoader does, if the model was cut for such batches."""
        if self._unstacked and not mismatch(self._unstacked[0].batch, example.batch):
            self._collate, self._counted = default_collate, None
            self.example = self.training_batches(None).example()

    def _checked(self, dataset: Any, source: str) -> Any:
        """The coordinator compares only the columns that were loaded first."""
        self._columns.require(columns_of(dataset), source)
        return dataset

    def _reload_training(self, order: m.Recount) -> m.Recounted:
        self._training = self._checked(open_client_data(*self._share), "the file as it is now")
        self._loaded = samples_of(self._training)
        if isinstance(self._training, Sampled | Stream):
            self._training.first_pass = (order.round - 1) * self._train.local_epochs
        names = class_names(self._training)
        new = further_classes(order.classes, [names]) if order.classes else []
        classes = order.classes and [*order.classes, *new]
        batches = self.training_batches(classes)
        sizes = batches.sizes()
        for index in range(len(sizes) * self._is_suspect):  # A file that stays damaged would spoil round after round.
            batches.get(order.round, index)
        self._is_suspect = False
        stats, has_loader = self._stats(batches.samples), loader_of(self._training) is not None
        found = self._census and self._census.class_samples and self._census.classes
        numbers = {name: number for number, name in enumerate(classes or ())} if names else {}
        labels = [numbers.get(name, 0) if names else int(name) for name in found or () if names or name.isdigit()]
        return m.Recounted(batches.samples, _grouped(sizes), 0, has_loader, stats, new, max(labels, default=None))

    def _randomise(self, setup: m.Setup) -> None:
        sampled, samples, shuffles = self._training, self._loaded, setup.train.shuffle
        if isinstance(sampled, Sampled):
            samples, shuffles = sampled.plain(
                "privacy.label_epsilon cannot hide what its draws tell of the labels. Use shuffle=True in its place."
            )
        self._training = self._randomised = RandomisedLabels(samples, self._name, setup, label_secret(), shuffles)
        if isinstance(sampled, Sampled):
            self._training = sampled.over(self._randomised, shuffles)

    def _count_held_out(self) -> int:
        if self._held_out is None:
            return 0
        _recount(samples_of(self._held_out))
        self._held_out_rows = held_out_rows(self._held_out, self._train, self._validator)
        return len(self._held_out_rows)

    def _held_out_examples(self) -> list[Example]:
        """Small batches to rehearse on, or else a full one. Data that cannot be read is refused here."""
        if not self._held_out_rows:
            return []
        full, small = next(self.held_out_batches(None)), []
        for size in (3, 2):
            with contextlib.suppress(InputError):  # A collate may take only full batches.
                train = replace(self._train, batch_size=min(size, self._train.batch_size))
                small.append(next(test_batches(self._held_out, train, None, self._collate, self._validator)))
        return [describe(batch.data, batch.size) for batch in small or [full]]

    def _stats(self, samples: int) -> DataStats:
        """The client's own log gets all of them, and the coordinator what it may know."""
        is_share = self._data.partition is not None
        stats, checksum = self._census, glance(self._loaded) if self._data.reload else UNSET
        if stats is None or is_share or (stats.samples, stats.checksum) != (samples, checksum):
            stats = take_census(self._loaded, samples, is_share=is_share, with_classes=not self._labels_are_private)
            stats.checksum = checksum
        if stats != self._census:
            origin = "Without --data, data.load gave" if self._path is None else f"From {self._path}, data.load gave"
            log.info("%s %s.", origin, stats_in_words(stats))
        self._census = stats
        if is_share:  # A partition is an experiment on one shared dataset, whose point is how the classes fall.
            return stats
        return DataStats(samples=samples, classes=None if self._data.classes else stats.classes, checksum=checksum)


def problem_in_words(error: Exception, client: str) -> str:
    return readable(describe_failure(error)).removeprefix(f"{client}: ")[: m.MOST_PROBLEM_CHARACTERS]


def _recount(dataset: Any) -> bool:
    return isinstance(dataset, Share | Stream) and dataset.recount()


def _lengths(dataset: Any) -> list[int]:
    """Those that the batches follow from. A stream keeps track of its own."""
    if isinstance(dataset, Sampled):
        return [len(dataset), operator.length_hint(dataset.loader.sampler), operator.length_hint(dataset.loader)]
    return [] if isinstance(dataset, Stream) else [len(dataset)]


def _grouped(sizes: list[int]) -> list[tuple[int, int]]:
    return [(len(list(same)), size) for size, same in itertools.groupby(sizes)]


def _examples(survey: BatchSurvey) -> list[Example]:
    return [describe(batch.data, batch.size) for batch in (survey.largest, *survey.small)]
