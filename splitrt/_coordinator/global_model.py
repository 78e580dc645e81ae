"""The global model: what is sent out of it, what may be averaged into it, and how good it is."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from splitrt._clock import monotonic_ms
from splitrt._coordinator.wave import Update
from splitrt._data.batches import test_batches
from splitrt._data.classes import class_names
from splitrt._data.source import open_test_data
from splitrt._device.codec_profile import encoded_size
from splitrt._errors import InputError, RunError, SplitrtError
from splitrt._job.code import Code, describe_failure
from splitrt._job.settings import Job
from splitrt._partition.example import Example, describe, mismatch, synthesize
from splitrt._partition.slots import State
from splitrt._partition.whole import WholeModel
from splitrt._profiling.layers import describe_layers
from splitrt._training.fedavg import Share, fedavg, is_finite, summed_dtype
from splitrt._training.objective import Objective
from splitrt._transport import codecs
from splitrt._transport.blobs import Blob, CodecName
from splitrt._transport.buffers import page_out
from splitrt._transport.limits import WireError
from splitrt._transport.messages import Placement
from splitrt._types.outline import Outline
from splitrt._types.profiles import Cuts, LayerProfile

#: Up to this size, helpers send their sums in double precision. Above it, the doubled upload would cost real time.
_PRECISE_BYTES = 8 << 20
_TIMED_BYTES = 16 << 20


class GlobalModel:
    outline: Outline
    layers: list[LayerProfile]

    def __init__(self, job: Job) -> None:
        self._job = job
        code = Code(job.folder, trusted=True)
        self._objective = Objective(job.train, code)
        self._whole = WholeModel(job.model, code, job.folder, job.train.seed)
        self._test: Any = open_test_data(job.data, code, job.data_path())
        self.test_classes = class_names(self._test) if self._test is not None else None
        self.state = self._whole.state()
        self.size_bytes = sum(tensor.nbytes for tensor in self.state.values())
        self.precise = self.size_bytes <= _PRECISE_BYTES
        self.is_cut = False

    def restore(self, saved: Mapping[str, Tensor]) -> None:
        if {key: tensor.shape for key, tensor in saved.items()} != {key: t.shape for key, t in self.export().items()}:
            raise InputError(
                "The run's checkpoint does not fit the model that model.build gives now. Restore that code."
            )
        self._whole.load(saved)
        self.state = self._whole.state()

    def export(self) -> State:
        return self._whole.export(self.state)

    def cut(self, example: Example, codec_names: Iterable[CodecName], classes: list[str] | None) -> None:
        """Find the layers, and what each codec makes of their outputs: on test data if there is any, else on noise."""
        self.outline = self._whole.cut(example)
        self._frozen = set(self.outline.frozen)
        self.layers = describe_layers(self._whole, self.outline, self._job.train)
        inputs, targets = self._sample(example, classes)
        for index, activations, gradients in self._whole.crossings(inputs, targets, self._objective.loss):
            if activations:
                self.layers[index].encoded = {name: encoded_size(activations, gradients, name) for name in codec_names}
        self.is_cut = True

    def names(self, lanes: Iterable[Placement], on_helper: bool) -> tuple[list[str], list[str]]:
        """The trained and the frozen state that a device needs for these lanes."""
        names = dict.fromkeys(name for lane in lanes for name in self._names(lane.cuts, on_helper))
        return [name for name in names if name not in self._frozen], [name for name in names if name in self._frozen]

    def blobs(self, names: Iterable[str]) -> list[Blob]:
        """They share memory with the model, however many devices they are queued for."""
        return [codecs.plain(self.state[name], name) for name in names]

    def check(self, update: Update) -> str | None:
        """Why this update must not be averaged."""
        expected, names = self._holders(update), [blob.layout.name for blob in update.blobs]
        if len(names) != len(expected) or set(names) != expected.keys():
            odd = sorted(expected.keys() ^ set(names))[:3]
            return f"its update does not hold the weights that it was given: {', '.join(map(repr, odd))}"
        if any(blob.layout.codec != "none" for blob in update.blobs):
            return "its update is not sent as plain tensors"
        try:
            for name, tensor, _, weighted in self._shares(update):
                own = self.state[name]
                dtype = summed_dtype(own) if weighted else own.dtype
                if (tensor.shape, tensor.dtype) != (own.shape, dtype):
                    return f"its {name} is {tensor.dtype} {list(tensor.shape)}, not {dtype} {list(own.shape)}"
                if not is_finite(tensor) and is_finite(own):
                    return f"its {name} holds NaN or infinity"
        except WireError as error:
            return f"its update is damaged: {error}"
        if update.blobs:
            page_out(update.blobs[0].sections[0])
        return None

    def average(self, updates: list[Update]) -> None:
        """Empties the list as it goes, so that one update at a time is in memory."""
        updates.sort(key=lambda update: (update.device, [lane.client for lane in update.lanes]))
        drained = (updates.pop() for _ in range(len(updates)))
        self.state = fedavg(self.state, (share for update in drained for share in self._shares(update)))

    def average_ms_per_mb(self) -> float:
        sample, size_bytes = [], 0
        for name, tensor in self.state.items():
            if size_bytes < _TIMED_BYTES and name not in self._frozen:
                sample += [Share(name, tensor, 1)] * 2
                size_bytes += 2 * tensor.nbytes
        began_ms = monotonic_ms()
        fedavg(self.state, sample)
        return (monotonic_ms() - began_ms) / max(size_bytes / 1e6, 1e-6)

    def evaluate(self, classes: list[str] | None) -> tuple[float | None, float | None]:
        """The metric and the loss on the test data."""
        if self._test is None:
            return None, None
        self._whole.load(self.state)
        self._whole.module.eval()
        metrics, losses = [], []
        try:
            with torch.no_grad():
                for batch in test_batches(self._test, self._job.train.batch_size, classes):
                    output = self._whole(batch.inputs)
                    metrics.append((self._objective.metric(output, batch.targets), batch.size))
                    losses.append((self._objective.loss(output, batch.targets).item(), batch.size))
        except SplitrtError:
            raise
        except Exception as error:
            raise RunError(f"On the coordinator, evaluating data.test failed: {describe_failure(error)}") from error
        return weighted_mean(metrics), weighted_mean(losses)

    def _sample(self, example: Example, classes: list[str] | None) -> tuple[Any, Any]:
        if self._test is not None and len(self._test) >= example.batch_size:
            batch = next(test_batches(self._test, example.batch_size, classes))
            if mismatch(describe(batch.inputs, batch.targets), example) is None:
                return batch.inputs, batch.targets
        return synthesize(example)

    def _names(self, cuts: Cuts, on_helper: bool) -> list[str]:
        a, b = cuts
        outline = self.outline
        return outline.names(a, b) if on_helper else outline.names(0, a) + outline.names(b, len(outline.layers))

    def _holders(self, update: Update) -> dict[str, list[Placement]]:
        holders: dict[str, list[Placement]] = {}
        for lane in update.lanes:
            for name in self.names([lane], on_helper=update.device != lane.client)[0]:
                holders.setdefault(name, []).append(lane)
        return holders

    def _shares(self, update: Update) -> Iterator[Share]:
        holders = self._holders(update)
        for blob in update.blobs:
            lanes = holders[blob.layout.name]
            samples = sum(lane.samples for lane in lanes)
            yield Share(blob.layout.name, codecs.decode(blob).tensor, samples, self.precise and len(lanes) > 1)


def weighted_mean(pairs: Iterable[tuple[float | None, int]]) -> float | None:
    """None rather than NaN, which JSON does not have."""
    known = [(value, weight) for value, weight in pairs if value is not None]
    total = sum(weight for _, weight in known)
    mean = sum(value * weight for value, weight in known) / total if total else math.nan
    return mean if math.isfinite(mean) else None
