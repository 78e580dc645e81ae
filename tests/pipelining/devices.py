"""A client's and a helper's real machines and work in one process, with each message sealed as for the wire."""

import time
from collections import Counter, deque
from pathlib import Path

from msgspec.structs import replace

from splitrt._algorithm.codec_choice import CodecChoice
from splitrt._algorithm.dispatch import Dispatch
from splitrt._client.installer import ClientInstaller
from splitrt._client.machine import ClientMachine
from splitrt._clock import Clock
from splitrt._device.context import TrainingContext
from splitrt._device.recorder import Recorder
from splitrt._helper.installer import HelperInstaller
from splitrt._helper.machine import HelperMachine
from splitrt._job import settings
from splitrt._kernels.install import install_kernels
from splitrt._training.part_optimizer import PartOptimizers, parameter_names
from splitrt._transport import messages as m
from splitrt._types.spans import COORDINATOR
from splitrt.codecs._wire import decode, plain
from tests.machines.simulation import tell
from tests.own_code.harness import CPU, InProcess, over_the_wire
from tests.pipelining import models


def job_of(build="build", args=(), **train):
    def named(name):
        return f"{models.__name__}:{name}"

    usual = settings.TrainSettings(
        rounds=2, batch_size=8, shuffle=False, optimizer={"name": "SGD", "lr": 0.1}, step=named("step")
    )
    return settings.Job(
        file=Path(models.__file__).with_name("job.toml"),
        model=settings.ModelSettings(build=named(build), args=dict(args)),
        data=settings.DataSettings(load=named("load")),
        train=replace(usual, **train),
        plan=settings.PlanSettings(),
        wire=settings.WireSettings(),
        fleet=settings.FleetSettings(),
        clients=[settings.ClientSettings(name=name) for name in models.SAMPLES],
        helpers=[settings.HelperSettings(name="h")],
    )


def fail(error, wave, client):
    raise error


class Pipelined(InProcess):
    """Trains with `micro_batches` pieces. `sent` counts the messages by sender and by how many their batch had."""

    micro_batches, codec, pipeline, device = 3, "packed", True, CPU
    heavy_layers = ()
    #: In place of those that are drawn.
    cuts = None

    def __init__(self, job):
        super().__init__(job)
        self.sent, self.spans, self.kept = Counter(), [], set()
        self._start = dict(self.state)

    def train(self, seed=0):
        self.state = dict(self._start)
        return super().train(seed)

    def _device(self):
        skeleton, objective = super()._device()
        install_kernels(skeleton.module, defer=self.pipeline)
        optimizers = PartOptimizers(objective.optimizers, self._code, parameter_names(skeleton.slots))
        recorder = Recorder("", self.device, Clock(), lambda: time.monotonic() * 1e3)
        return TrainingContext(skeleton, objective, optimizers, None, self.device, recorder, pipeline=self.pipeline)

    def _train_client(self, ours, theirs, batches, number, cuts):
        data = type("Data", (), {"training_batches": lambda *_: batches})()
        client = ClientMachine(ClientInstaller(ours, data), ours.algorithm)
        helper = HelperMachine(HelperInstaller(theirs), fail, theirs.algorithm)
        plan = self.cuts or cuts, "h", CodecChoice.uniform(self.codec), self.micro_batches
        share = {"batches": len(batches.sizes()), "samples": 1, "heavy_layers": tuple(self.heavy_layers)}
        placement = m.Placement(*plan, client="c", **share)
        serve = m.Serve(1, number, [placement], Dispatch("release", {}), precise=False)
        list(helper.handle(COORDINATOR, serve, self._weights(), 0))
        under_way = deque(tell(client, COORDINATOR, m.Train(1, number, placement, False, None), self._weights()))
        updates = []
        while under_way:
            to, message, blobs = under_way.popleft()
            message = over_the_wire(message, m.Message)
            if isinstance(message, m.Activations | m.Gradients):
                self.sent[to, message.piece.of] += 1
                self.kept |= {blob.layout.kept for blob in blobs}
            if to == "c":
                under_way += tell(client, "h", message, blobs)
            elif to == "h":
                under_way += helper.handle("c", message, blobs, 0)
                while task := helper.next_task(0):
                    under_way += helper.run(task)
            elif isinstance(message, m.TrainedWeights):
                updates += blobs
        (collected,) = helper.handle(COORDINATOR, m.Collect(1, ["c"]), (), 0)
        self.spans += ours.recorder.take().spans + theirs.recorder.take().spans
        return {blob.layout.name: decode(blob).tensor for blob in (*updates, *collected.blobs)}

    def _weights(self):
        return [plain(tensor.clone(), name) for name, tensor in self.state.items()]
