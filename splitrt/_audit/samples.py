"""The clients' samples that an audit probes, and which of a batch's tensors are the inputs and the labels."""

import math
import random
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from msgspec.structs import replace
from torch import Tensor

from splitrt._client.labels import respond
from splitrt._data.batches import Batch, Batches
from splitrt._data.classes import agree, class_names
from splitrt._data.contents import fingerprint, label_key, tensor_bytes
from splitrt._data.source import open_client_data, open_collate
from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.settings import Job
from splitrt._model.batch.describe import is_distribution
from splitrt._tree import map_leaves, tensors

#: Large inputs end the reading early, as all of them are kept.
_MOST_BYTES = 256 << 20
_LEAST_SAMPLES = 30
#: Of the samples, the probes are fitted on the first share, and the best is chosen on the second.
_FITTED, _CHOSEN = 0.65, 0.12


class Roles(NamedTuple):
    """The samples that fit the probes, those that choose among them, and those that the figures are measured on."""

    fit: slice
    choose: slice
    held_out: slice

    @classmethod
    def of(cls, samples: int) -> "Roles":
        fitted, chosen = round(_FITTED * samples), round((_FITTED + _CHOSEN) * samples)
        return cls(slice(0, fitted), slice(fitted, chosen), slice(chosen, samples))


class ProbedBatch(NamedTuple):
    """A batch as it is trained on, and which of its rows are samples that no earlier row had."""

    batch: Batch
    rows: Tensor


class Samples(NamedTuple):
    """Distinct samples. The tensors have one row for each, in the order of the batches."""

    batches: list[ProbedBatch]
    roles: Roles
    #: None unless a batch has real-valued inputs, in one shape for all samples.
    inputs: Tensor | None
    #: None unless a sample has one class label. Negative where it has none.
    labels: Tensor | None
    #: What the loss gets, which differs under `privacy.label_epsilon`.
    trained_labels: Tensor | None
    #: Those of all samples, in one row. None unless each sample is a sequence of tokens.
    tokens: Tensor | None


def read_samples(job: Job, code: Code, data_path: str | None, most: int) -> Samples:
    probed = _distinct(_shuffled_batches(job, code, data_path, most))
    count = sum(len(each.rows) for each in probed)
    if count < _LEAST_SAMPLES:
        raise InputError(
            f"The clients have {count} distinct samples, and an audit needs at least {_LEAST_SAMPLES}. "
            "Check data.load, or give --data PATH."
        )
    inputs, labels = _joined(probed, _inputs_of), _joined(probed, _labels_of)
    rows = [found[each.rows].flatten() for each in probed if (found := tokens_of(each.batch)) is not None]
    tokens = torch.cat(rows) if len(rows) == len(probed) else None
    if inputs is None and labels is None and tokens is None:
        raise InputError(
            "The audit probes real-valued inputs of one shape, tokens, and one class label for each sample. "
            "This job's batches have none of them. Assume that a helper can read what they hold."
        )
    if labels is not None and job.privacy.label_epsilon:
        classes, chance = len(job.data.classes or ()) or max(2, int(labels.max()) + 1), random.Random(0)
        probed = [_randomised(each, classes, job.privacy.label_epsilon, chance) for each in probed]
    return Samples(probed, Roles.of(count), inputs, labels, _joined(probed, _labels_of), tokens)


def _shuffled_batches(job: Job, code: Code, data_path: str | None, most: int) -> list[Batch]:
    """About `most` samples. The clients take turns, so that all of their classes are among them."""
    trains = {client.name: job.train_on(client) for client in job.clients}
    wanted = math.ceil(most / min((each.batch_size for each in trains.values()), default=1))
    trains = {
        name: replace(each, shuffle=True, drop_last=False, batches_per_round=wanted) for name, each in trains.items()
    }
    datasets = {
        client.name: open_client_data(
            job.data, code, client.name, data_path or job.data_path(client), index, len(job.clients), job.train.seed
        )
        for index, client in enumerate(job.clients[:wanted])
    }
    lists = [names for dataset in datasets.values() if (names := class_names(dataset))]
    classes, collate = job.data.classes or (agree(lists) if lists else None), open_collate(job.data, code)
    clients = {name: Batches(dataset, trains[name], name, classes, collate) for name, dataset in datasets.items()}

    def in_turns() -> Iterator[Batch]:
        for index in range(wanted):
            for name, each in clients.items():
                # Within one pass, as a second would show the same samples with other augmentations.
                if each.samples and index < max(1, each.samples // trains[name].batch_size):
                    yield each.get(1, index)

    batches, samples, size_bytes = [], 0, 0
    for batch in in_turns():
        batches.append(batch)
        samples, size_bytes = samples + batch.size, size_bytes + tensor_bytes(batch.data)
        if samples >= most or size_bytes > _MOST_BYTES:
            break
    return batches


def _distinct(batches: list[Batch]) -> list[ProbedBatch]:
    """A probe that was fitted on a held-out sample would look better than it is. Clients may have the same data."""
    seen: set[bytes] = set()
    probed = []
    for batch in batches:
        per_sample = _per_sample(batch)
        rows = []
        for row in range(batch.size):
            if (mark := fingerprint([tensor[row] for tensor in per_sample])) not in seen:
                seen.add(mark)
                rows.append(row)
        if rows:
            probed.append(ProbedBatch(batch, torch.tensor(rows)))
    return probed


def _per_sample(batch: Batch) -> list[Tensor]:
    return [tensor for tensor in tensors(batch.data) if tensor.shape[:1] == (batch.size,)]


def _target(batch: Batch) -> Tensor | None:
    """Where convention has it; or else the only tensor with one integer for each sample."""
    key = label_key(batch.data)
    if key is not None and isinstance(batch.data[key], Tensor):
        return batch.data[key]
    integers = [each for each in _per_sample(batch) if each.numel() == batch.size and not each.is_floating_point()]
    return integers[0] if len(integers) == 1 else None


def _labels_of(batch: Batch) -> Tensor | None:
    target = _target(batch)
    if target is None or target.shape[:1] != (batch.size,):
        return None
    if target.numel() > batch.size:
        return target.argmax(1) if target.ndim == 2 and is_distribution(target) else None
    if target.is_floating_point() and not ((target == 0) | (target == 1)).all():
        return None
    return target.flatten().long()


def _inputs_of(batch: Batch) -> Tensor | None:
    """The largest, if there are several."""
    target = _target(batch)
    real = [tensor for tensor in _per_sample(batch) if tensor is not target and _is_measurement(tensor)]
    return max(real, key=Tensor.numel).detach().float() if real else None


def tokens_of(batch: Batch) -> Tensor | None:
    """The first input with a row of integers for each sample that is no mask."""
    target = _target(batch)
    rows = (each for each in _per_sample(batch) if each.ndim == 2 and each.shape[1] > 1 and each is not target)
    return next((each for each in rows if each.dtype in (torch.int32, torch.int64) and each.max() > 1), None)


def _is_measurement(tensor: Tensor) -> bool:
    """Bytes are pixels, and wider integers are tokens or categories, whose variance means nothing."""
    return tensor.is_floating_point() or (tensor.dtype == torch.uint8 and tensor.ndim > 2)


def _joined(probed: list[ProbedBatch], pick: Callable[[Batch], Tensor | None]) -> Tensor | None:
    picked = [tensor for each in probed if (tensor := pick(each.batch)) is not None]
    if len(picked) < len(probed) or len({tensor.shape[1:] for tensor in picked}) > 1:
        return None
    return torch.cat([tensor[each.rows] for tensor, each in zip(picked, probed, strict=True)])


def _randomised(probed: ProbedBatch, classes: int, epsilon: float, chance: random.Random) -> ProbedBatch:
    """With responses like a run's. They go nowhere, so they need no secret."""
    target = _target(probed.batch)
    if target is None or target.numel() != probed.batch.size:
        raise InputError("privacy.label_epsilon needs one class number as each sample's label.")
    labels = target.flatten().long().tolist()
    responses = [label if label < 0 else respond(label, classes, epsilon, chance.randbytes(16)) for label in labels]
    noisy = torch.tensor(responses).to(target.dtype).view(target.shape)
    data = map_leaves(lambda tensor: noisy if tensor is target else tensor, probed.batch.data)
    return probed._replace(batch=probed.batch._replace(data=data))
