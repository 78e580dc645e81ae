"""Whole rounds in one process, with the real machines and work; and the owner's loop to compare them with."""

import itertools
import math
import time
from collections import deque
from pathlib import Path
from types import SimpleNamespace

import torch
from torch.utils.data import DataLoader

from splitrt._algorithm.codec_choice import CodecChoice
from splitrt._algorithm.dispatch import Dispatch
from splitrt._client.installer import ClientInstaller
from splitrt._client.machine import ClientMachine
from splitrt._clock import Clock
from splitrt._coordinator.rounds.lr_schedule import settle_schedule
from splitrt._coordinator.rounds.round import RoundMachine, WaveOrders
from splitrt._coordinator.rounds.wave import RoundTerms
from splitrt._device.context import TrainingContext
from splitrt._device.recorder import Recorder
from splitrt._helper.installer import HelperInstaller
from splitrt._helper.machine import HelperMachine
from splitrt._job.load import job_from
from splitrt._training.fedavg import Share, fedavg
from splitrt._training.part_optimizer import PartOptimizers, parameter_names
from splitrt._transport import messages as m
from splitrt._types.spans import COORDINATOR
from splitrt.codecs._wire import decode, plain
from tests.machines.simulation import tell
from tests.own_code.harness import CPU, InProcess, over_the_wire
from tests.stepping import nets

BOTH = ("a", "b")


def named(name):
    return f"{nets.__name__}:{name}"


def job_of(build=None, data=(), **train):
    tables = {
        "model": {"build": build or named("build")},
        "data": {"load": named("load"), **dict(data)},
        "train": {"rounds": 2, "batch_size": 8, "shuffle": False, **train},
        "clients": [{"name": name} for name in BOTH],
        "helpers": [{"name": "h"}],
    }
    return job_from(tables, Path(nets.__file__).with_name("job.toml"), (), "job.toml")


def fail(error, wave, client):
    raise error


class Fleet(InProcess):
    """Each round has new devices and a new schedule, as if the run had been resumed before it."""

    def __init__(self, job, *, unsplit=(), micro_batches=1):
        super().__init__(job)
        self._written, self._unsplit, self._micro_batches = job, unsplit, micro_batches
        self.rounds, self.outcomes = [], []
        if self.schedule:
            self.schedule.check([], self.datasets, self.figures)

    def run(self, *clients_by_round):
        for clients in clients_by_round or [BOTH] * self.job.train.rounds:
            outcome = self._round(clients)
            shares = []
            for upload in outcome.uploads:
                for blob in upload.blobs:
                    name, client = blob.layout.name, blob.layout.client or upload.device
                    shares.append(Share(name, decode(blob).tensor, self.datasets[client].samples))
            self.state |= fedavg(self.state, shares)
            figures = self.figures() or SimpleNamespace(loss=None, accuracy=None)
            assignment = {client: placement.helper or None for client, placement in outcome.averaged.items()}
            record = {"steps": outcome.steps, "assignment": assignment, "evaluated": True, "ranked_from": 1}
            record["best_again"] = None
            self.rounds.append(SimpleNamespace(**record, test_loss=figures.loss, test_accuracy=figures.accuracy))
            self.outcomes.append(outcome)
        return self.whole.export(self.state)

    def _resumed_schedule(self):
        _, schedule = settle_schedule(self._written, self._code, self.whole.module)
        return schedule and schedule.after(self.rounds)

    def _round(self, clients):
        terms = RoundTerms(len(self.rounds) + 1, False, None, None, False, lambda _: None, pre_average=False)
        terms = terms._replace(schedule=self._resumed_schedule())
        placements = [self._placement(client) for client in clients]
        dispatch = {each.helper: Dispatch("release", {}) for each in placements if each.helper}
        orders = WaveOrders(placements, dispatch, {})
        outcome = RoundMachine(terms, clients, orders, None, itertools.count(1))
        machines = {name: self._machine(name) for name in (*clients, "h")}
        under_way = deque((COORDINATOR, send) for send in outcome.start(0))
        while under_way:
            sender, (to, message, blobs) = under_way.popleft()
            message = over_the_wire(message, m.Message)
            if isinstance(message, m.Train | m.Serve):
                blobs = [plain(tensor.clone(), name) for name, tensor in self.state.items()]
            machine = machines.get(to, outcome)
            sends = (
                tell(machine, sender, message, blobs) if to in clients else [*machine.handle(sender, message, blobs, 0)]
            )
            while to == "h" and (task := machine.next_task(0)):
                sends += machine.run(task)
            under_way += [(to, send) for send in sends]
        assert outcome.done
        assert not outcome.left_out
        return outcome

    def _placement(self, client):
        dataset, count = self.datasets[client], len(self.layers)
        share = {"client": client, "batches": sum(many for many, _ in dataset.batches), "samples": dataset.samples}
        if client in self._unsplit:
            return m.Placement((count, count), "", **share)
        cuts = max(self.outline.legal_cuts(), key=lambda each: each[1] - each[0])
        return m.Placement(cuts, "h", CodecChoice.uniform("packed"), self._micro_batches, **share)

    def _machine(self, name):
        skeleton, objective = self._device()
        optimizers = PartOptimizers(objective.optimizers, self._code, parameter_names(skeleton.slots))
        recorder = Recorder(name, CPU, Clock(), lambda: time.monotonic() * 1e3)
        context = TrainingContext(skeleton, objective, optimizers, None, CPU, recorder, pipeline=True)
        if name == "h":
            return HelperMachine(HelperInstaller(context), fail, context.algorithm)
        return ClientMachine(ClientInstaller(context, self._data[name]), context.algorithm)


def owners_weights(
    optimizer, schedule=None, every="step", rounds=(BOTH, BOTH), build=nets.build, load=nets.load, step=nets.classify,
    accumulate=1, clip=math.inf, figure=None,
):  # fmt: skip
    """FedAvg in plain PyTorch. Each client keeps its optimizer and scheduler, and clears the optimizer's state."""

    def equip():
        torch.manual_seed(0)
        model = build()
        stepper = optimizer(model)
        return model, stepper, schedule and schedule(stepper)

    clients, (whole, *_) = {name: equip() for name in BOTH}, equip()
    for names in rounds:
        for name in names:
            model, stepper, scheduler = clients[name]
            model.load_state_dict(whole.state_dict())
            stepper.state.clear()
            loader, has_gradient = DataLoader(load(name), 8), False
            for number, batch in enumerate(loader, 1):
                if (loss := step(model, batch)) is not None:
                    (loss / accumulate).backward()
                    has_gradient = True
                if has_gradient and (number % accumulate == 0 or number == len(loader)):
                    torch.nn.utils.clip_grad_norm_(model.parameters(), clip)
                    stepper.step()
                    model.zero_grad()
                    has_gradient = False
                    if scheduler and every == "step":
                        scheduler.step()
        shares = {name: nets.SAMPLES[name] / sum(map(nets.SAMPLES.get, names)) for name in names}
        whole.load_state_dict(
            {
                key: sum(share * clients[name][0].state_dict()[key] for name, share in shares.items())
                for key in whole.state_dict()
            }
        )
        for _, _, scheduler in clients.values() if schedule and every == "round" else ():
            scheduler.step(*([figure(whole)] if figure else []))
    return whole.state_dict()


def sgd(model):
    """The optimizer of a job that names none."""
    return torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)


def assert_same(actual, expected):
    torch.testing.assert_close(dict(actual), dict(expected), atol=1e-5, rtol=1e-4)
