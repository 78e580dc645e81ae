"""A helper's session: it serves part-2 to its clients, one task at a time on each of its workers."""

from collections.abc import Iterable, Mapping
from functools import partial

from msgspec.structs import replace

from splitrt._algorithm.dispatch import Ready
from splitrt._device.session import Session
from splitrt._hardware.allocator import keeps_freed_memory
from splitrt._hardware.threads import can_divide_threads
from splitrt._helper.installer import HelperInstaller
from splitrt._helper.machine import HelperMachine
from splitrt._helper.workers import TaskEnded, Workers
from splitrt._kernels.choices import KernelChoices
from splitrt._kernels.install import install_kernels, is_tuned
from splitrt._model.parts.skeleton import Skeleton
from splitrt._profiling.device import keep_freed_memory_if_room
from splitrt._profiling.workers import ConcurrencyProfiler
from splitrt._transport import limits
from splitrt._transport import messages as m
from splitrt._transport.inbox import Received
from splitrt._transport.instructions import Send
from splitrt._types.spans import COORDINATOR

_OF_A_BATCH = (m.Activations, m.Gradients, m.GradientNorm, m.Go)


class HelperSession(Session):
    """Connects a `HelperMachine` to the coordinator and to the clients that dial in."""

    role = "helper"
    _machine: HelperMachine | None = None
    _workers: Workers | None = None
    #: Its memory, if that has room to keep freed blocks beside one copy of the model. Each wave then decides anew.
    _ample_bytes: int | None = None

    def describe(self) -> m.Described:
        return m.Described(code=self.code_digests())

    def equip(self) -> None:
        self._machine = HelperMachine(HelperInstaller(self.context), self.explain, self.context.algorithm)

    def measure_more(self, order: m.Measure, measured: m.Measured, kernels: KernelChoices) -> m.Measured:
        """Find out whether workers pay here, and if so, start them."""
        self._ample_bytes = measured.memory_bytes if keeps_freed_memory() else None
        if self._workers:
            self._workers.close()
        self._workers, context, plan = None, self.context, self.setup.plan
        if not self._may_have_workers():
            return measured

        def build_another() -> Skeleton:
            skeleton = Skeleton(self.setup.model, self.code, context.objective, context.skeleton.outline)
            install_kernels(skeleton.module, defer=plan.pipeline, choices=kernels)
            return skeleton

        profiler = ConcurrencyProfiler(context.skeleton, build_another, context.objective, plan, measured.memory_bytes)
        concurrency, skeletons = profiler.profile(measured.profile)
        if concurrency:
            self._workers = Workers(concurrency.workers, self.recorder, self.endpoint.inbox.put)
            context.worker_skeletons = skeletons
        return replace(measured, concurrency=concurrency)

    def _may_have_workers(self) -> bool:
        """An emulated helper has one thread. Nothing says that a user's codec or rule can run beside itself.

        The steps of a shared part-2 make its clients wait for each other, which would leave workers idle.
        """
        context, setup = self.context, self.setup
        has_own_code = context.own_codec is not None or setup.train.gradient_rule is not None
        has_cores = context.device.type == "cpu" and can_divide_threads()
        is_free = not (has_own_code or context.algorithm.shares_part2)
        return has_cores and is_free and is_tuned(context.skeleton.module, setup.plan)

    def meet(self, peer: m.Introduce) -> None:
        self.endpoint.admit(peer.key, limits.BATCH_MESSAGE_BYTES)
        self.send(Send(COORDINATOR, m.Introduced(peer.key)))

    def on_reach(self, peer: str, reachable: bool) -> None:
        """Links are the clients' to report."""
        if not reachable:
            self.on_forgotten(peer)

    def on_forgotten(self, peer: str) -> None:
        self.send_all(self._machine.link_down(peer) if self._machine else ())

    def compute(self) -> float | None:
        if self._machine is None:
            return None
        held_up = self._workers.held_up(self._worker_of) if self._workers else ()
        choice = self._machine.next_task(self.endpoint.now_ms(), held_up)
        if not isinstance(choice, Ready):
            return None if choice is None else choice / 1e3
        if self._workers and choice.client in self._worker_of:
            computing = partial(self.send_all, self._machine.take(choice))
            self._workers.start(self._worker_of[choice.client], choice.client, computing)
        else:
            self.send_all(self._machine.run(choice))
        return 0

    @property
    def _worker_of(self) -> Mapping[str, int]:
        """By client, in the wave under way. Empty if this thread does the computing itself."""
        order = self._machine and self._machine.order
        return order.dispatch.workers if order else {}

    def on_event(self, event: object) -> None:
        """Whatever could touch more than one client's batch waits until the workers are idle."""
        if event is not None:
            self._settle(wait=not (isinstance(event, TaskEnded) or self._can_pass_workers(event)))
        super().on_event(event)

    def _can_pass_workers(self, event: object) -> bool:
        is_of_a_batch = isinstance(event, Received) and isinstance(event.message, _OF_A_BATCH)
        return is_of_a_batch and not (self._machine and self._machine.is_collecting)

    def _settle(self, *, wait: bool) -> None:
        if not (self._workers and self._machine):
            return
        if wait:
            self._workers.wait_until_idle()
        for client, error in self._workers.take_failures():
            if not isinstance(error, Exception):
                raise error
            self.send_all(self._machine.failed(client, error))

    def on_wave_message(self, sender: str, event: Received) -> Iterable[Send]:
        message = event.message
        if self._machine is None:
            return ()
        if isinstance(message, m.Serve) and self._ample_bytes and not message.validates:
            kept_bytes = sum(each.keeping.room_bytes for each in message.placements if each.keeping)
            keep_freed_memory_if_room(self._ample_bytes - kept_bytes, message.planned_bytes)
        if isinstance(message, m.Activations | m.Gradients):
            forward = isinstance(message, m.Activations)
            self.recorder.transfer("send1" if forward else "send3", sender, event, sender, message.batch)
        if isinstance(message, m.GradientNorm) and self._workers and self._can_pass_workers(event):
            order = self._machine.order
            if order and order.wave == message.wave and sender in self._worker_of:
                self._workers.start(
                    self._worker_of[sender], sender, partial(self._machine.step_clipped, sender, message)
                )
                return ()
        return self._machine.handle(sender, message, event.blobs, event.arrived_ms)

    def abandon(self) -> int:
        self._settle(wait=True)
        return self._machine.abandon() if self._machine else -1
