"""A job trained by splitrt's own parts in this process, and the same job as its owner's plain loop trains it."""

import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from types import SimpleNamespace

import msgspec
import torch
from torch.nn import functional
from torch.utils.data import DataLoader

from splitrt._algorithm.codec_choice import CodecChoice
from splitrt._algorithm.dispatch import Dispatch
from splitrt._client.data import ClientData
from splitrt._client.installer import ClientInstaller
from splitrt._client.machine import ClientMachine
from splitrt._clock import Clock, monotonic_ms
from splitrt._coordinator.evaluation.evaluator import Evaluation
from splitrt._coordinator.preparation.model_cutting import ModelCutting, build_model
from splitrt._coordinator.rounds.lr_schedule import settle_schedule
from splitrt._device.context import TrainingContext
from splitrt._device.recorder import Recorder
from splitrt._errors import InputError
from splitrt._helper.installer import HelperInstaller
from splitrt._helper.machine import HelperMachine
from splitrt._job.code import Code
from splitrt._model.checks.plain_model import copy_of
from splitrt._model.parts.skeleton import Skeleton
from splitrt._training.fedavg import Share, fedavg
from splitrt._training.objective import Objective
from splitrt._training.part_optimizer import PartOptimizers, parameter_names
from splitrt._transport import messages as m
from splitrt._types.outline import Outline
from splitrt._types.spans import COORDINATOR
from splitrt.codecs._wire import decode, plain
from tests.machines.simulation import tell

CPU = torch.device("cpu")


def over_the_wire(value, kind):
    return msgspec.msgpack.decode(msgspec.msgpack.encode(value), type=kind)


def fail(error, wave, client):
    raise error


class InProcess:
    """The coordinator's cutting and the devices' own machines and work, with no sockets between them."""

    def __init__(self, job):
        self.job, self._code = job, Code(job.folder, trusted=True)
        self.whole = build_model(job, self._code)
        self.job, self.schedule = settle_schedule(job, self._code, self.whole.module)
        job, self.state = self.job, self.whole.state()
        self.warnings = []
        self._evaluation = Evaluation(job, self._code, self.whole, self._warn)
        no_check = SimpleNamespace(settle=lambda *_: [], doubts_about=lambda *_: [], objection=lambda _: None)
        no_check.digests = {}
        self.cutting = ModelCutting(job, self._code, self.whole, self._evaluation, no_check, None, self._warn)
        self._data, described = {}, {}
        for index, client in enumerate(job.clients):
            setup = m.Setup(job.model, job.data, job.train_on(client), index, len(job.clients))
            self._data[client.name] = ClientData(client.name, setup, self._code, None)
            summary, warnings = self._data[client.name].describe(Clock())
            described[client.name] = over_the_wire(m.Described(summary, {}, warnings), m.Described)
        self.datasets = {name: each.dataset for name, each in described.items()}
        self.cutting.cut(self.datasets)
        self.job = self.cutting.job
        for name, each in described.items():
            if objection := self.cutting.objection(name, each):
                raise InputError(f"{name}: {objection}")
        self.outline = over_the_wire(self.cutting.outline, Outline)
        for data in self._data.values():
            data.collate_like(self.outline.example)
        self.layers = [layer.name for layer in self.outline.layers]
        #: Every tensor that a helper got.
        self.received = []
        #: For each batch: the batch, and the activations and gradients that its helper got.
        self.exchanges = []

    def train(self, seed=0, *, cuts=None, rounds=None, evaluates=False):
        """Without `cuts`, each client gets its own in each round. Returns the weights as they would be saved."""
        job, choose = self.job, random.Random(seed).choice
        cuts = [cuts] if cuts else self.outline.legal_cuts()
        devices = {name: self._equipped() for name in (*self._data, "helper")}
        for number in range(1, (rounds or job.train.rounds) + 1):
            shares = []
            for name, data in self._data.items():
                batches = data.training_batches(None)
                trained = self._train_client(devices[name], devices["helper"], batches, number, choose(cuts))
                shares += [Share(key, tensor.detach(), batches.samples) for key, tensor in trained.items()]
            self.state |= fedavg(self.state, [share for share in shares if share.name not in self.outline.frozen])
            if evaluates:
                self.figures()
        return self.whole.export(self.state)

    def figures(self):
        return self._evaluation.evaluate(self.state, None)

    def _warn(self, *warnings):
        self.warnings = list(dict.fromkeys([*self.warnings, *warnings]))

    def _device(self, name=""):
        objective, own = Objective(self.job.train, self._code), self.cutting.sized_for(name).outline
        outline = self.outline if own is self.cutting.outline else over_the_wire(own, Outline)
        return Skeleton(self.job.model, self._code, objective, outline), objective

    def _equipped(self, device=CPU, pipeline=False):
        skeleton, objective = self._device()
        optimizers = PartOptimizers(objective.optimizers, self._code, parameter_names(skeleton.slots))
        recorder = Recorder("", device, Clock(), monotonic_ms)
        return TrainingContext(skeleton, objective, optimizers, None, device, recorder, pipeline=pipeline)

    def _place(self, cuts, **share):
        return m.Placement(cuts, "h", CodecChoice.uniform("packed"), **share)

    def _train_client(self, ours, theirs, batches, number, cuts):
        """One wave, with each message sealed as for the wire."""
        self._loaded = []

        def get(*place):
            batch = batches.get(*place)
            self._loaded.append(batch.data)
            return batch._replace(data=copy_of(batch.data))

        data = SimpleNamespace(training_batches=lambda _: SimpleNamespace(get=get, gone_samples=0))
        client = ClientMachine(ClientInstaller(ours, data), ours.algorithm)
        helper = HelperMachine(HelperInstaller(theirs), fail, theirs.algorithm)
        placement = self._place(cuts, client="c", batches=len(batches.sizes()), samples=1)
        if not placement.is_unsplit:
            serve = m.Serve(1, number, [placement], Dispatch("release", {}), precise=False)
            list(helper.handle(COORDINATOR, serve, self._weights(), 0))
        under_way = deque(tell(client, COORDINATOR, m.Train(1, number, placement, False, None), self._weights()))
        updates = []
        while under_way:
            to, message, blobs = under_way.popleft()
            message = over_the_wire(message, m.Message)
            if isinstance(message, m.Activations | m.Gradients):
                self._watch(to, message, blobs)
            if to == "c":
                under_way += tell(client, "h", message, blobs)
            elif to == "h":
                under_way += helper.handle("c", message, blobs, 0)
                while task := helper.next_task(0):
                    under_way += helper.run(task)
            elif isinstance(message, m.TrainedWeights):
                updates += blobs
        for collected in helper.handle(COORDINATOR, m.Collect(1, ["c"]), (), 0):
            updates += collected.blobs
        return {blob.layout.name: decode(blob).tensor for blob in updates}

    def _weights(self):
        return [plain(tensor.clone(), name) for name, tensor in self.state.items()]

    def _watch(self, to, message, blobs):
        if isinstance(message, m.Activations) and to == "h":
            self._activations = [decode(blob).tensor.clone() for blob in blobs]
            self.received += self._activations
        elif isinstance(message, m.Activations):
            self._alive = [decode(blob).alive for blob in blobs]
        elif to == "h":
            gradients = [decode(blob, self._alive[int(blob.layout.name)]).tensor.clone() for blob in blobs]
            self.exchanges.append((self._loaded[message.batch], self._activations, gradients))


def classify(model, batch):
    return functional.cross_entropy(model(batch[0]), batch[1])


@dataclass
class OwnersLoop:
    """FedAvg over a plain PyTorch loop, with nothing from splitrt."""

    build: Callable
    load: Callable
    step: Callable = classify
    collate: Callable | None = None
    drop_last: bool = False
    begin: Callable = lambda model: model.train()
    optimizer: Callable = lambda model: torch.optim.SGD(model.parameters(), lr=0.1)

    def train(self, rounds=2, clients=("a", "b"), batch_size=8):
        """Returns the global model."""
        state = self._fresh().state_dict()
        for _ in range(rounds):
            trained = [self._train_client(state, client, batch_size) for client in clients]
            state = {name: _averaged([(each[name], samples) for each, samples in trained]) for name in trained[0][0]}
        return self._fresh(state)

    def _fresh(self, state=None):
        torch.manual_seed(0)
        model = self.build()  # Built anew, as a deep copy would lose gradient hooks.
        if state is not None:
            model.load_state_dict(state)
        return model

    def _train_client(self, state, client, batch_size):
        data, model = self.load(client), self._fresh(state)
        self.begin(model)
        optimizer = self.optimizer(model)
        for batch in DataLoader(data, batch_size, collate_fn=self.collate, drop_last=self.drop_last):
            optimizer.zero_grad()
            if (result := self.step(model, batch)) is None:
                continue
            (result[0] if isinstance(result, tuple) else result).backward()
            optimizer.step()
        return model.state_dict(), sum(1 for _ in data)


def _averaged(shares):
    first = shares[0][0]
    if not isinstance(first, torch.Tensor) or first.is_sparse:  # Extra state and graphs do not change.
        return first
    if not first.is_floating_point():
        return torch.stack([tensor for tensor, _ in shares]).amax(0)
    return (sum(tensor.double() * samples for tensor, samples in shares) / sum(n for _, n in shares)).to(first.dtype)


def assert_same_weights(actual, model, tolerance=2e-5):
    own = {name: each.to_dense() for name, each in model.state_dict().items() if isinstance(each, torch.Tensor)}
    torch.testing.assert_close(dict(actual), own, atol=tolerance, rtol=1e-4)


def leaks(run, inputs=lambda batch: batch[0], labels=lambda batch: batch[1]):
    """What the helpers of a run could read off at once. It looks at values alone, and knows nothing of splitrt."""
    found = set()
    for batch, activations, gradients in run.exchanges:
        secret, classes = inputs(batch), labels and labels(batch)
        for tensor in activations:
            if _copies_a_feature(tensor, secret):
                found.add("inputs")
            if classes is not None and _is_by_label(tensor, classes):
                found.add("labels")
        if classes is not None and any(_points_at_labels(tensor, classes) for tensor in gradients):
            found.add("gradients")
    return found


def _rows(tensor, count):
    return tensor.reshape(count, -1).double() if tensor.ndim and len(tensor) == count >= 8 else None


def _copies_a_feature(tensor, secret):
    """Whether, over the samples, one of its values is one of the input's, scaled and shifted."""
    ours, theirs = _rows(tensor, len(secret)), _rows(secret, len(secret))
    if ours is None or theirs is None:
        return False
    theirs = theirs * (theirs.sort(0).values.diff(dim=0).count_nonzero(0) > 2)  # Any function of a bit is linear.
    ours, theirs = (functional.normalize(rows - rows.mean(0), dim=0) for rows in (ours, theirs))
    return bool((ours.T @ theirs).abs().max() > 1 - 1e-9)


def _is_by_label(tensor, labels):
    rows, alike = _rows(tensor, len(labels)), labels[:, None] == labels
    return rows is not None and not alike.all() and torch.equal((rows[:, None] == rows).all(2), alike)


def _points_at_labels(gradient, labels):
    rows = _rows(gradient, len(labels))
    return rows is not None and torch.equal(rows < 0, torch.arange(rows.shape[1]) == labels[:, None])
