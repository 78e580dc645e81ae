"""A client's session: it keeps the data, and trains part-1 and part-3 on it, or the whole model."""

from collections.abc import Iterable

from msgspec.structs import replace

from splitrt._client.data import ClientData, problem_in_words
from splitrt._client.installer import ClientInstaller
from splitrt._client.machine import ClientMachine
from splitrt._client.own_sizes import size_factors
from splitrt._data.reloaded import UnreadableError
from splitrt._device.session import Session
from splitrt._hardware.allocator import tidy_memory
from splitrt._job.extensions import is_own
from splitrt._kernels.choices import KernelChoices
from splitrt._profiling.device import first_run_stop
from splitrt._training.metrics import Metrics
from splitrt._transport import limits
from splitrt._transport import messages as m
from splitrt._transport.inbox import Received
from splitrt._transport.instructions import Send
from splitrt._types.spans import COORDINATOR


class ClientSession(Session):
    """Connects a client's data and its `ClientMachine` to the coordinator and to its helpers."""

    role = "client"
    _data: ClientData
    _described: m.Described | None = None
    _machine: ClientMachine | None = None

    def describe(self) -> m.Described:
        """A second setup differs only in what the preset gave, so the data is loaded once."""
        if self._described is None:
            self.code.resolve(self.setup.data.load, "data.load")  # No data that arrives would mend this.
            try:
                self._data = ClientData(self.name, self.setup, self.code, self.options.data)
                summary, warnings = self._data.describe(self.clock)
            except Exception as error:
                if not self.setup.data.reload:
                    raise
                return m.Described(problem=problem_in_words(error, self.name))
            if summary is None and self.setup.data.reload:
                return m.Described()
            self._described = m.Described(summary, self.code_digests(), warnings)
        return self._described

    def explain(self, error: Exception, wave: int, client: str) -> m.Failed:
        failure = super().explain(error, wave, client)
        return replace(failure, kind="data") if isinstance(error, UnreadableError) and wave >= 0 else failure

    def equip(self) -> None:
        self._data.collate_like(self.context.skeleton.outline.example)
        metrics = Metrics(self.setup.train, self.code) if self.setup.data.validate else None
        self._machine = ClientMachine(ClientInstaller(self.context, self._data, metrics), self.context.algorithm)

    def real_batch(self) -> object:
        return self._data.example and self._data.example.data

    def measure_more(self, order: m.Measure, measured: m.Measured, kernels: KernelChoices) -> m.Measured:
        example, self._data.example = self._data.example, None  # No plan has room for a further batch.
        codecs = [codec for codec in order.codecs if codec != "none" and not is_own(codec)]
        if not (order.wants_size_factors and codecs and example):
            return measured
        context, setup = self.context, self.setup
        stop = first_run_stop(context.skeleton, setup.train, setup.plan, measured.memory_bytes, measured.profile)
        factors = size_factors(context, example.data, stop, codecs) if stop else {}
        tidy_memory(context.device)
        return replace(measured, size_factors=factors)

    def meet(self, peer: m.Introduce) -> None:
        self.endpoint.dial(peer.key, peer.addresses, limits.BATCH_MESSAGE_BYTES)

    def on_reach(self, peer: str, reachable: bool) -> None:
        self.send(Send(COORDINATOR, m.Reachability(self.keys[peer], reachable)))

    def compute(self) -> float | None:
        if not (self._machine and self._machine.can_run):
            return None
        self.send_all(self._machine.run())
        return 0

    def on_wave_message(self, sender: str, event: Received) -> Iterable[Send]:
        message = event.message
        if isinstance(message, m.Recount):
            return [Send(COORDINATOR, self._count(message))]
        if self._machine is None or (self._machine.order is None and not isinstance(message, m.Train)):
            return ()
        if isinstance(message, m.Activations | m.Gradients):
            forward = isinstance(message, m.Activations)
            self.recorder.transfer("send2" if forward else "send4", sender, event, self.name, message.batch)
        self._machine.handle(sender, message, event.blobs)
        return ()

    def _count(self, order: m.Recount) -> m.Recounted | m.Described:
        if self._described is None:
            return self.describe()
        return self._data.reload(order) if self.setup.data.reload else self._data.recount(order.classes)

    def abandon(self) -> int:
        return self._machine.abandon() if self._machine else -1
