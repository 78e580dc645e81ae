"""What a device is told when it joins, and whether what it tells back fits the run."""

from msgspec.structs import replace

from splitrt._coordinator.gate import Joined
from splitrt._coordinator.global_model import GlobalModel
from splitrt._coordinator.profiles import check_pinned_cuts, codec_choices, first_weighted_cut, pinned_cuts
from splitrt._data.classes import agree
from splitrt._errors import InputError
from splitrt._job.settings import Job
from splitrt._partition.example import mismatch
from splitrt._transport import messages as m
from splitrt._transport.blobs import CodecName


class Briefing:
    def __init__(self, job: Job, model: GlobalModel, classes: list[str] | None) -> None:
        self._job, self._model = job, model
        self._codecs: list[CodecName] = codec_choices(job)
        self._places = {client.name: index for index, client in enumerate(job.clients)}
        self.classes = job.data.classes or classes

    def setup(self, joined: Joined) -> m.Setup:
        job, count = self._job, len(self._places)
        model, data = replace(job.model, weights=None), replace(job.data, path=None, test=None)
        return m.Setup(model, data, job.train, self._places.get(joined.name, count), count, job.wire)

    def measure(self, joined: Joined, neighbours: int) -> m.Measure:
        least, count = self._job.plan.min_client_layers, len(self._model.layers)
        smallest = (max(least, first_weighted_cut(self._model.outline)), count - least)
        pinned = pinned_cuts(self._job, joined.device)
        return m.Measure(self._model.outline, [pinned or smallest], bool(pinned), self._codecs, neighbours)

    def settle(self, datasets: dict[str, m.DataSummary]) -> None:
        """Number the classes, and cut the model for the shape of sample that most of the first clients have."""
        lists = [dataset.classes for dataset in datasets.values() if dataset.classes]
        if lists and self.classes is None:
            self.classes = agree([*lists, *filter(None, [self._model.test_classes])])
        examples = {name: dataset.example for name, dataset in sorted(datasets.items())}
        kinds = {name: sum(not mismatch(own, other) for other in examples.values()) for name, own in examples.items()}
        typical = max(kinds, key=kinds.__getitem__)
        try:
            self._model.cut(examples[typical], self._codecs, self.classes)
        except InputError as error:
            raise InputError(f"With a batch like those of {typical}: {error}") from error
        check_pinned_cuts(self._job, self._model)

    def objection(self, dataset: m.DataSummary) -> str | None:
        """Why a client with this data cannot train in this run."""
        if difference := mismatch(dataset.example, self._model.outline.example):
            return f"its samples differ from the other clients': {difference}. Give every client the same kind of data."
        unknown = sorted(set(dataset.classes or ()) - set(self.classes or dataset.classes or ()))
        if unknown:
            return f"it has classes that the run began without: {', '.join(unknown[:5])}. List all in data.classes."
        return None
