"""A device's time in a run: the loop between its endpoint and its state machine."""

import logging
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import ClassVar, Literal, NoReturn

import torch
from msgspec import Struct

from splitrt._clock import Clock, LoopbackClock, SlowClock
from splitrt._device.codec_profile import codec_costs
from splitrt._device.context import TrainingContext
from splitrt._device.fetcher import FetchEndedError, Fetcher
from splitrt._device.frozen_cache import FrozenCache
from splitrt._device.frozen_receiver import FrozenReceiver
from splitrt._device.options import DeviceOptions
from splitrt._device.prober import Prober
from splitrt._device.recorder import Recorder
from splitrt._device.watchdog import Watchdog
from splitrt._errors import InputError, RunError, SplitrtError
from splitrt._files import readable
from splitrt._hardware.allocator import tidy_memory
from splitrt._hardware.describe import core_numbers, describe_hardware, usable_cores
from splitrt._hardware.device import available_bytes, is_out_of_memory
from splitrt._hardware.precision import check_mixed_precision, precision_in_words
from splitrt._job.code import Code, describe_failure
from splitrt._job.digest import code_digests, differences
from splitrt._job.references import references
from splitrt._kernels.choices import KernelChoices
from splitrt._model.checks.same_code import require_behaviour
from splitrt._model.parts.skeleton import Skeleton
from splitrt._profiling.device import profile_device
from splitrt._profiling.kernels import prepare_kernels
from splitrt._training.objective import Objective
from splitrt._training.part_optimizer import PartOptimizers, parameter_names
from splitrt._transport import limits
from splitrt._transport import messages as m
from splitrt._transport.calls import Welcome
from splitrt._transport.endpoint import Endpoint
from splitrt._transport.inbox import Broken, Heard, Received, Silent
from splitrt._transport.instructions import Send, pong
from splitrt._transport.limits import WireError
from splitrt._transport.tickets import Ticket
from splitrt._types.outline import Outline
from splitrt._types.spans import COORDINATOR
from splitrt._words import some
from splitrt.codecs._own import load_own_codec

log = logging.getLogger("splitrt")

#: A long round's timeline travels in pieces of this many spans.
_SPANS_PER_TRACE = 400
#: A device's last words get this long to reach the coordinator.
PARTING_S = 3.0


class CoordinatorLostError(Exception):
    pass


#: Ends the process from any thread, as if the session had raised this error, or had returned.
Abort = Callable[[SplitrtError | CoordinatorLostError | None], NoReturn]


class Session(ABC):
    """Joins a run, profiles, keeps track of peers, and hands each wave's messages to the role's state machine."""

    role: ClassVar[Literal["client", "helper"]]
    setup: m.Setup
    context: TrainingContext
    _receiver: FrozenReceiver

    def __init__(
        self, endpoint: Endpoint, ticket: Ticket, welcome: Welcome, options: DeviceOptions, device: torch.device
    ) -> None:
        self.endpoint, self.name, self.options, self._device = endpoint, welcome.name, options, device
        self._welcome = welcome
        self.code = Code(Path(options.code).resolve() if options.code else None, options.allow, options.trusted)
        self.clock = SlowClock(welcome.slowdown) if welcome.slowdown else Clock()
        self.recorder = Recorder(self.name, device, self.clock, endpoint.now_ms)
        self.keys = {COORDINATOR: ticket.coordinator_key}
        self.names = {ticket.coordinator_key: COORDINATOR}
        #: The peers that are not silent now.
        self._heard = {COORDINATOR}
        self._prober = Prober(endpoint, ticket.coordinator_key)
        #: Whose work its own transfers are in the timeline.
        self._client = self.name if self.role == "client" else ""
        self._fetcher = Fetcher(endpoint, ticket.coordinator_key, self._prober.put_off, self.recorder, self._client)
        self._frozen_cache: FrozenCache | None = None
        #: The frozen weights that the next order needs.
        self._to_hold: dict[str, m.FrozenWeight] = {}
        self._finish: m.Finish | None = None
        #: The wave under way, if it only validates.
        self._validating_wave: int | None = None
        if welcome.slowdown:
            torch.set_num_threads(1)  # Emulation stretches one thread's time.
        endpoint.dial(ticket.coordinator_key, ticket.addresses, limits.MESSAGE_BYTES, keeps_time=True)
        endpoint.start(welcome.dead_after_s, welcome.link)

    @abstractmethod
    def describe(self) -> m.Described: ...

    @abstractmethod
    def equip(self) -> None:
        """Make the state machine, now that there is a training context."""

    @abstractmethod
    def meet(self, peer: m.Introduce) -> None: ...

    @abstractmethod
    def on_reach(self, peer: str, reachable: bool) -> None: ...

    @abstractmethod
    def on_wave_message(self, sender: str, event: Received) -> Iterable[Send]: ...

    @abstractmethod
    def compute(self) -> float | None:
        """Do one piece of the wave's work, if any is ready. Returns the most seconds to wait for an event then."""

    @abstractmethod
    def abandon(self) -> int:
        """Drop the wave under way and return its number, or -1."""

    def on_forgotten(self, peer: str) -> None:  # noqa: B027 - only a helper has to act on it
        """The channel to this peer is gone, with whatever was still under way in it."""

    def real_batch(self) -> object:
        """A batch of its own, for a step that takes no made-up one."""
        return None

    def measure_more(self, order: m.Measure, measured: m.Measured, kernels: KernelChoices) -> m.Measured:
        """Add what only this role measures."""
        return measured

    def run(self, abort: Abort) -> None:
        watchdog = Watchdog(
            self.endpoint.inbox,
            self._welcome.stuck_after_s,
            self._welcome.slowdown,
            self.code.folder,
            on_long_call=lambda: self._leave_if_over(abort),
            on_hang=lambda reason: self._leave_hanging(abort, readable(reason)),
        )
        try:
            with watchdog.watching():
                while self._finish is None:
                    try:
                        self._step()
                    except CoordinatorLostError:
                        raise
                    except Exception as error:
                        self._on_error(error)
        except KeyboardInterrupt:
            self.send(Send(COORDINATOR, m.Leave("it was interrupted")))
            raise
        if failure := _outcome(self._finish):
            raise failure

    def _step(self) -> None:
        """All that has arrived comes before any work: it may cancel the wave, or bring a task that is more urgent."""
        event = self._next_event(0)
        try:
            self.on_event(self._next_event(self.compute()) if event is None else event)
        except FetchEndedError as ended:
            self.on_event(ended.event)

    def _next_event(self, timeout_s: float | None) -> object | None:
        put_off = self._prober.put_off
        return put_off.popleft() if put_off else self.endpoint.inbox.get(timeout_s)

    def on_event(self, event: object) -> None:
        if not isinstance(event, Received | Heard | Silent | Broken) or event.key not in self.names:
            return
        sender = self.names[event.key]
        if isinstance(event, Received):
            self._on_message(sender, event)
        elif sender != COORDINATOR:
            if isinstance(event, Broken):
                log.warning("Cut off %s: %s.", sender, event.reason)
            (self._heard.add if isinstance(event, Heard) else self._heard.discard)(sender)
            self.on_reach(sender, sender in self._heard)
        elif not isinstance(event, Heard):
            raise self._loss(event)

    def send(self, instruction: Send) -> None:
        to, message, blobs = instruction
        if isinstance(message, m.TrainedWeights | m.Validated) or len(self.recorder) >= _SPANS_PER_TRACE:
            self.endpoint.send(self.keys[COORDINATOR], self.recorder.take())
        if to in self.keys:
            self.endpoint.send(self.keys[to], message, blobs)

    def send_all(self, instructions: Iterable[Send]) -> None:
        for instruction in instructions:
            self.send(instruction)

    def explain(self, error: Exception, wave: int, client: str) -> m.Failed:
        if is_out_of_memory(error):
            return m.Failed("memory", "it ran out of memory", wave, client)
        if isinstance(error, SplitrtError | WireError):
            reason = readable(str(error)).removeprefix(f"{self.name}: ")  # Whoever shows it names the device.
            return m.Failed("input" if isinstance(error, InputError) else "error", reason, wave, client)
        log.error("The job's code raised an error:", exc_info=error)
        return m.Failed("error", readable(describe_failure(error)), wave, client)

    def _on_error(self, error: Exception, beginning_wave: int = -1) -> None:
        """Tell the coordinator. A failed validation is survived, and so is a wave that lacked memory or data."""
        failure = self.explain(error, max(self.abandon(), beginning_wave), "")
        self.send(Send(COORDINATOR, failure))
        if failure.kind == "memory" and failure.wave >= 0:
            log.warning("Ran out of memory. The coordinator will plan with less.")
        elif failure.wave == self._validating_wave:
            log.warning("This round has no validation figures: %s", failure.reason)
        elif failure.kind == "data":
            log.warning("Sitting this round out: %s", failure.reason)
        else:
            raise (InputError if failure.kind == "input" else RunError)(f"{self.name}: {failure.reason}") from None

    def _loss(self, event: Silent | Broken) -> CoordinatorLostError:
        silence = f"it has been silent for {self._welcome.dead_after_s:g} s"
        return CoordinatorLostError(event.reason if isinstance(event, Broken) else silence)

    def _leave_if_over(self, abort: Abort) -> None:
        """Nobody waits for the call under way, which may never end. Only a standing device can rejoin without it."""
        for event in self.endpoint.inbox.pending():
            if isinstance(event, Received | Silent | Broken) and event.key == self.keys[COORDINATOR]:
                if isinstance(event, Received) and isinstance(event.message, m.Finish):
                    abort(_outcome(event.message))
                if not isinstance(event, Received) and self.options.stays:
                    abort(self._loss(event))

    def _leave_hanging(self, abort: Abort, reason: str) -> None:
        """A thread cannot be got out of a call, so the process has to end."""
        farewell = m.Failed("error", reason) if self._validating_wave is None else m.Leave(reason)
        self.endpoint.send(self.keys[COORDINATOR], farewell)
        self.endpoint.close(linger_s=PARTING_S)
        abort(RunError(f"{self.name}: {reason}"))

    def _on_message(self, sender: str, event: Received) -> None:
        message = event.message
        match message:
            case m.Ping():
                self.send(pong(sender, message))
            case m.Activations() | m.Gradients() | m.GradientNorm():
                self.send_all(self.on_wave_message(sender, event))
            case _ if sender != COORDINATOR:
                pass
            case m.Setup():
                self.setup = message
                if self.options.stays and not self._welcome.allows_other_code:
                    self._require_same_code()
                self.send(Send(COORDINATOR, self.describe()))
            case m.ListStored():
                self._frozen_cache = FrozenCache(message.digests)
                self.send(Send(COORDINATOR, self._frozen_cache.stored()))
            case m.Measure():
                self.send(Send(COORDINATOR, self._measure(message)))
            case m.Introduce():
                self._forget(message.name)
                self.keys[message.name], self.names[message.key] = message.key, message.name
                self.meet(message)
            case m.Forget():
                self._forget(message.name)
            case m.Probe():
                self._probe(message.peer)
            case m.Burst():
                self._burst(message)
            case m.StartTraces():
                self.endpoint.start_traces(message.began_ms)
            case m.Hold():
                described = self._to_hold | {weight.name: weight for weight in message.new}
                self._to_hold = {name: described[name] for name in message.names}
            case m.Rest():
                self._validating_wave = None
                tidy_memory(self._device)
            case m.Finish():
                self._finish = message
            case _:
                self._on_order(event)

    def _on_order(self, event: Received) -> None:
        message = event.message
        if isinstance(message, m.Train | m.Serve):
            log.info("Round %d.", message.round)
            try:
                self._hold_frozen()
            except (MemoryError, RuntimeError) as error:
                if not is_out_of_memory(error):
                    raise
                self._on_error(error, message.wave)
                return
            self._validating_wave = message.wave if message.validates else None
            self.recorder.begin_wave(message.wave, event.size_bytes)
            self.recorder.transfer("weights", COORDINATOR, event, self._client)
        self.send_all(self.on_wave_message(COORDINATOR, event))

    def _hold_frozen(self) -> None:
        """Also those that an earlier wave had no room for."""
        lacking = [weight for name, weight in self._to_hold.items() if name not in self.context.frozen]
        lacking += self._receiver.overwritten()
        self.context.hold(self._to_hold, self._receiver.receive(lacking))
        if lacking and self._frozen_cache:
            self.send(Send(COORDINATOR, self._frozen_cache.stored()))

    def _forget(self, name: str) -> None:
        if name != COORDINATOR and (key := self.keys.pop(name, None)):
            del self.names[key]
            self._heard.discard(name)
            self.endpoint.drop(key)
            self.on_forgotten(name)

    def _measure(self, order: m.Measure) -> m.Measured:
        log.info("Profiling.")
        if not self._welcome.slowdown and "OMP_NUM_THREADS" not in os.environ:
            torch.set_num_threads(max(1, usable_cores() // order.neighbours))
        check_mixed_precision(self._device, self.setup.train.mixed_precision)
        self.context = self._make_context(order.outline)
        skeleton = self.context.skeleton
        skeleton.maps = self.role == "client"
        mapped = order.outline.mapped if skeleton.maps else ()
        self._receiver = FrozenReceiver(self._fetcher.fetching, self._frozen_cache, mapped, self._device, self.recorder)
        if order.outline.needs_real_batches:
            skeleton.stand_in = self.real_batch()
        self.equip()
        given = [size for size in (self.options.memory_bytes, self._welcome.memory_bytes) if size is not None]
        memory_bytes = min(given) if given else available_bytes(self._device, order.neighbours)
        if order.behaviour and (files := differences(order.code, self.code_digests())):
            require_behaviour(order.behaviour, skeleton, files, memory_bytes)
        plan, objective = self.setup.plan, self.context.objective
        kernels = prepare_kernels(skeleton.module, objective.optimizers, plan, self._device, order.kernels)
        clock = LoopbackClock() if order.on_loopback else self.clock
        profile = profile_device(
            skeleton,
            objective,
            role=self.role,
            device=self._device,
            memory_bytes=memory_bytes,
            clock=clock,
            needed=order.needed,
            pinned=order.pinned,
            plan=plan,
            kernels=kernels,
        )
        costs = codec_costs(order.codecs, clock, self.context.own_codec)
        hardware = describe_hardware(self._device) + precision_in_words(self._device, self.setup.train.cpu_bfloat16)
        cores = core_numbers() if self._device.type == "cpu" else None
        measured = m.Measured(profile, costs, memory_bytes, hardware, kernels.used, cores=cores)
        return self.measure_more(order, measured, kernels)

    def _make_context(self, outline: Outline) -> TrainingContext:
        setup = self.setup
        objective = Objective(setup.train, self.code)
        skeleton = Skeleton(setup.model, self.code, objective, outline)
        optimizers = PartOptimizers(objective.optimizers, self.code, parameter_names(skeleton.slots))
        own_codec = load_own_codec(setup.wire, self.code)
        evaluation = Skeleton(setup.model, self.code, objective, outline.evaluation) if outline.evaluation else None
        return TrainingContext(
            skeleton, objective, optimizers, own_codec, self._device, self.recorder, evaluation, setup.plan.pipeline
        )

    def code_digests(self) -> dict[str, str]:
        return code_digests(self._tables_with_code(), self.code)

    def _tables_with_code(self) -> list[Struct]:
        setup = self.setup
        data = [setup.data] if self.role == "client" else []
        return [setup.model, *data, setup.train, setup.wire]

    def _require_same_code(self) -> None:
        """On a standing device, a file that differs is most likely the last experiment's. None of it is run."""
        wanted, own = self._welcome.code, self.code_digests()
        references_used = [each for table in self._tables_with_code() for each in references(table).values()]
        named = {os.path.normpath(reference.rpartition(":")[0]) for reference in references_used}
        if self.code.folder is None:
            return  # Loading the first file says so.
        missing = sorted(name for name in named & wanted.keys() if not (self.code.folder / name).exists())
        flaws = [f"{name} differs from the job's" for name in differences(wanted, own)]
        flaws += [f"{name} is missing" for name in missing]
        if flaws:
            raise InputError(
                f"in {self.code.folder}, {some(flaws)}. Copy the job's code there, as `splitrt launch --keys` does, "
                "and the device joins by itself. If it is meant to differ, set fleet.allow_other_code = true."
            )

    def _probe(self, peer: str) -> None:
        link = self._prober.probe(peer, self.keys[peer]) if peer in self._heard else None
        if link or peer != COORDINATOR:  # Without the coordinator, this session is about to end.
            self.send(Send(COORDINATOR, m.Probed(peer, link)))

    def _burst(self, order: m.Burst) -> None:
        timed = self._prober.burst(order, self.keys[order.hub]) if order.hub in self._heard else None
        self.send(Send(COORDINATOR, timed or m.BurstLost(order.hub)))


def _outcome(finish: m.Finish) -> SplitrtError | None:
    if finish.exit_status:
        return (InputError if finish.exit_status == 2 else RunError)(finish.reason)
    log.info("%s", finish.reason)
    return None
