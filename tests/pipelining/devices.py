"""A client's and a helper's real machines and work in one process, with each message sealed as for the wire."""

from collections import Counter
from pathlib import Path

from msgspec.structs import replace

from splitrt._algorithm.codec_choice import CodecChoice
from splitrt._job import settings
from splitrt._kernels.install import install_kernels
from splitrt._transport import messages as m
from tests.own_code.harness import CPU, InProcess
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

    def _equipped(self):
        context = super()._equipped(self.device, self.pipeline)
        install_kernels(context.skeleton.module, defer=self.pipeline)
        return context

    def _place(self, cuts, **share):
        plan = self.cuts or cuts, "h", CodecChoice.uniform(self.codec), self.micro_batches
        return m.Placement(*plan, heavy_layers=tuple(self.heavy_layers), **share)

    def _train_client(self, ours, theirs, *wave):
        trained = super()._train_client(ours, theirs, *wave)
        self.spans += ours.recorder.take().spans + theirs.recorder.take().spans
        return trained

    def _watch(self, to, message, blobs):
        self.sent[to, message.micro_batch.of] += 1
        self.kept |= {blob.layout.kept for blob in blobs}
