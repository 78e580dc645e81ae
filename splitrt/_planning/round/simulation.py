"""A discrete-event simulation of one round. It prices the very operations that the devices execute.

- A device does one thing at a time. A task takes its layers' profiled times, a fixed cost, and its codec's time.
- A transfer takes its encoded bytes over the link's rate, plus latency, and overlaps computing. A device's link is a
  queue in each direction, and a shared medium is divided as `fair_share` says.
- Loading batches, optimizer steps and lockstep's signals count, and so does sending, installing, collecting and
  averaging the weights. Frozen weights travel once.
- Jitter stretches each task by a seeded factor, so that waiting for the slowest of many clients costs what it should.
- Where the whole fleet takes turns on one machine's cores, the clock is stretched as `shared_cores` says.

It knows nothing of other waits for a core, or of what a shared part-2 saves by merging its clients' products. Those
show only in what `calibration` learns.
"""

import functools
import itertools
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

from splitrt._algorithm.dispatch import Dispatch, Ready, Task, Turns, choose, repeats
from splitrt._algorithm.operations import Algorithm, client_operations, helper_operations
from splitrt._algorithm.plan import Choices
from splitrt._algorithm.shared_part import SharedSteps
from splitrt._planning.round.costs import ADDING_SHARE, MB, ClientTiming, Costs, Workload, collect_ms, install_ms
from splitrt._planning.round.events import Action, Engine, Load, Processor
from splitrt._planning.round.fair_share import tcp_weights
from splitrt._planning.round.shared_cores import CoreClock
from splitrt._planning.round.task_slices import TaskSlice, TaskSlices
from splitrt._types.profiles import ClientProfile, HelperProfile
from splitrt._types.spans import COORDINATOR, Span, Transfer, Work

#: By device: the factors by which its successive pieces of work are stretched.
Noise = Mapping[str, Iterator[float]]
#: Under this name, which no device has, are the weights with which messages compete for a shared medium.
MEDIA = ""

_TASKS: tuple[Work, ...] = ("t1", "t2", "t3", "t4", "t5")
_SENDS: tuple[Transfer, ...] = ("send1", "send2", "send3", "send4")
#: Places in `_TASKS`. The send after a task has the same place in `_SENDS`.
_T1, _T2, _T3, _T4, _T5 = range(5)
#: Places in a device's pair of paths to the coordinator.
_UP, _DOWN = range(2)
_STEADY = itertools.repeat(1.0)
_MOST_LISTED_BATCHES = 400
_Operation = TypeVar("_Operation")


class RoundTime(NamedTuple):
    """How long a simulated round took."""

    round_ms: float
    #: The mean makespan of a lockstep batch.
    batch_ms: float | None


class _BatchSize(NamedTuple):
    """The factors on one batch's costs. `fixed` and `steps` are fractions only where a round is scaled down."""

    #: On what a task costs whatever its samples.
    fixed: float
    #: On what grows with its samples.
    share: float
    #: On the optimizer steps, if any follow it.
    steps: float


@dataclass(slots=True)
class _Worker(Processor):
    """What runs the tasks of some of a helper's clients."""

    dispatch: Dispatch
    ready: list[Ready] = field(default_factory=list)
    awaited: set[tuple[str, Task]] = field(default_factory=set)
    #: When it is next to choose a task, if that has been set.
    woken_ms: float = -1.0
    #: Only for a given order.
    turns: Turns | None = None


@dataclass(slots=True, kw_only=True)
class _Helper(_Worker):
    """It installs and collects by itself, and is its own worker unless it has several."""

    profile: HelperProfile
    clients: list["_Client"] = field(default_factory=list)
    workers: dict[int, _Worker] = field(default_factory=dict)
    #: Its clients' updates and its own weights, which a client without batches does not wait for.
    deliveries_due: int = 1
    shared_steps: SharedSteps | None = None

    def worker_for(self, client: str) -> _Worker:
        concurrency, number = self.profile.concurrency, self.dispatch.workers.get(client)
        if concurrency is None or number is None:
            return self
        if number not in self.workers:
            slowed = (concurrency.slowdown * factor for factor in self.noise)
            self.workers[number] = _Worker(self.name, slowed, math.inf, self.dispatch)
        return self.workers[number]


@dataclass(slots=True)
class _Client(Processor):
    profile: ClientProfile
    timing: ClientTiming
    algorithm: Algorithm
    #: How many fresh batches it has, and the sizes of those and of the replayed ones.
    fresh: int
    batches: list[_BatchSize]
    #: It executes the client's operations, and yields whenever it has to wait.
    process: Iterator[None] = field(init=False)
    #: By task, when each micro-batch arrived that it has not taken yet. And likewise the coordinator's signals.
    arrivals_ms: dict[int, deque[float]] = field(default_factory=lambda: {_T3: deque(), _T5: deque()})
    signals_ms: deque[float] = field(default_factory=deque)

    # The rest is only for a client that has a helper.
    helper: _Helper = field(init=False)
    worker: _Worker = field(init=False)
    helper_process: Iterator[None] = field(init=False)
    #: Those of T1 to T5, and how many micro-batches follow T1 to T4.
    slices: tuple[TaskSlices, ...] = ()
    micro_batch_counts: tuple[int, ...] = ()
    #: The batch that the helper has come to, and by batch the T2s that wait for that or for a shared step.
    served: int = 0
    early: dict[int, list[Ready]] = field(default_factory=dict)
    handed_in: int = 0
    #: When its latest norm reaches the helper.
    norm_ms: float = 0.0


def _batches(workload: Workload, scale: float) -> list[_BatchSize]:
    count = workload.batches
    if scale == 1 or not count:
        return [size for many, share in workload.runs for size in [_BatchSize(1.0, share, 1.0)] * many]
    # A miniature spreads the steps evenly, since it may have fewer batches than lie between two of them.
    mean = _BatchSize(1.0, workload.shares / count, workload.steps_per_batch)
    whole, rest = divmod(round(count * scale, 9), 1)
    return [mean] * int(whole) + ([_BatchSize(rest, rest * mean.share, rest * mean.steps)] if rest else [])


def _listed(
    describe: Callable[..., Iterator[_Operation]], algorithm: Algorithm, batches: int, **options: bool
) -> Iterable[_Operation]:
    """A search plays the same short sequences thousands of times."""
    if batches > _MOST_LISTED_BATCHES:
        return describe(algorithm, batches, **options)
    return _list_once(describe, algorithm, batches, **options)


@functools.lru_cache(maxsize=256)
def _list_once(describe: Callable[..., Iterator[_Operation]], *arguments: object, **options: bool) -> list[_Operation]:
    return list(describe(*arguments, **options))


class Simulation:
    """One run of a round, for the clients that have a choice.

    With `scale` below 1 it plays a miniature: that share of each client's batches and of the costs that occur once
    a round. Dividing its time by `scale` extrapolates the steady state, whichever clients finish first. A given order
    that holds only for the real numbers of batches is always played in full.
    """

    def __init__(
        self,
        costs: Costs,
        choices: Choices,
        dispatch: Mapping[str, Dispatch],
        *,
        scale: float = 1.0,
        noise: Noise | None = None,
    ) -> None:
        if any(each.given and (costs.round.shares_part2 or not repeats(each.given)) for each in dispatch.values()):
            scale = 1.0
        self._costs, self._choices, self._scale = costs, choices, scale
        algorithm = self._algorithm = Algorithm.of_round(costs.round)
        if scale != 1:
            self._algorithm = algorithm._replace(accumulate=1)
        noise = noise or {}
        self._engine = Engine(noise.get(MEDIA) or tcp_weights())
        self._coordinator = Processor(COORDINATOR, _STEADY, 0.0)
        # A helper is not free before its weights have come.
        self._helpers = {
            name: _Helper(name, noise.get(name, _STEADY), math.inf, dispatch[name], profile=helper)
            for name, helper in costs.helpers.items()
            if name in dispatch
        }
        self._clients: dict[str, _Client] = {}
        for name in filter(choices.__contains__, costs.clients):
            timing, batches = costs.timing(name, choices[name]), _batches(costs.workloads[name], scale)
            own = self._algorithm._replace(replay=choices[name].replay)
            sizes = batches + [size for size in batches for _ in range(own.replay)]
            self._add(
                _Client(name, noise.get(name, _STEADY), 0.0, costs.clients[name], timing, own, len(batches), sizes)
            )
        for helper in self._helpers.values():
            counts = {client.name: client.fresh for client in helper.clients}
            if algorithm.shares_part2 and counts:
                helper.shared_steps = SharedSteps.of(helper.dispatch, counts, helper.clients[0].algorithm)
            if helper.dispatch.given:
                helper.turns = Turns(helper.dispatch.given, counts)
        #: In lockstep: from how many devices the coordinator has yet to hear, and when it gave each signal.
        self._reports_due = len(self._helpers) + sum(bool(client.batches) for client in self._clients.values())
        self._last_report_ms = 0.0
        self._signals_ms: list[float] = []
        self._update_bytes = 0.0

    def run(self) -> RoundTime:
        cores = self._costs.round.shared_cores
        spans = self._engine.spans = [] if cores else None
        self._play(math.inf)
        on_clock = CoreClock(spans or (), cores, to_shared=True).time_ms if cores else float
        round_ms = on_clock(self._coordinator.free_ms) / self._scale
        if not self._costs.lockstep:
            return RoundTime(round_ms, None)
        batches = max(workload.batches for workload in self._costs.workloads.values())
        batches_ms = on_clock(self._signals_ms[-1]) - on_clock(self._signals_ms[0]) if self._signals_ms else 0.0
        return RoundTime(round_ms, batches_ms / self._scale / max(batches, 1))

    def timeline(self, max_spans: float = math.inf) -> tuple[list[Span], bool]:
        """The spans in order of their start, and whether they reach the end of the round."""
        spans = self._engine.spans = []
        complete = self._play(max_spans)
        if cores := self._costs.round.shared_cores:
            spans = CoreClock(spans, cores, to_shared=True).spans()
        return sorted(spans, key=lambda span: span.start_ms), complete

    def _add(self, client: _Client) -> None:
        self._clients[client.name], choice = client, self._choices[client.name]
        if not choice.is_unsplit:
            client.helper = helper = self._helpers[choice.helper]
            client.worker = helper.worker_for(client.name)
            at_a, at_b = self._costs.micro_batch_counts(choice)
            client.slices, client.micro_batch_counts = self._costs.slices(client.name, choice), (at_a, at_b, at_b, at_a)
            helper.clients.append(client)
            helper.deliveries_due += 1

    def _play(self, max_spans: float) -> bool:
        for client in self._clients.values():
            size_bytes = client.timing.client_bytes + client.timing.client_frozen_bytes
            self._send_once("weights", client, size_bytes, self._install_on_client)
        for helper in self._helpers.values():
            size_bytes, _ = self._costs.helper_transfers(helper.name, self._choices)
            self._send_once("weights", helper, size_bytes, self._install_on_helper)
        if is_complete := self._engine.play(max_spans):
            average_ms = self._costs.round.average_ms_per_mb * self._update_bytes / MB * self._scale
            self._engine.work("average", self._coordinator, average_ms)
        return is_complete

    # A client

    def _install_on_client(self, now_ms: float, client: _Client) -> None:
        client.free_ms = now_ms
        length_ms = client.timing.frozen_decode_ms + install_ms(client.profile, client.timing.client_bytes)
        self._engine.work("install", client, length_ms * self._scale, client.name)
        client.process = self._client_process(client)
        next(client.process, None)

    def _client_process(self, client: _Client) -> Iterator[None]:
        work, lockstep = self._engine.work, self._costs.lockstep
        name, timing, sizes = client.name, client.timing, client.batches
        fresh, is_replayed = client.fresh, client.algorithm.is_replayed
        operations = _listed(client_operations, client.algorithm, fresh, unsplit=not client.slices, lockstep=lockstep)
        for kind, batch, steps in operations:
            if kind == "t1":
                self._compute(client, client, _T1, batch, client.slices[_T1][0])
            elif kind in ("t3", "t5"):
                task = _T3 if kind == "t3" else _T5
                arrivals_ms = client.arrivals_ms[task]
                left = len(client.slices[task])
                for slices in client.slices[task]:
                    left -= 1
                    while not arrivals_ms:
                        yield
                    if (arrived_ms := arrivals_ms.popleft()) > client.free_ms:
                        client.free_ms = arrived_ms
                    if task == _T3:  # A replayed one enters the step again, which costs what any task does.
                        enters = not left and is_replayed(batch, fresh)
                        entry_ms = sizes[batch].fixed * client.profile.task_ms if enters else 0.0
                        self._compute(client, client, task, batch, slices, entry_ms)
                    elif timing.has_t5 and not is_replayed(batch, fresh):
                        step_ms = sizes[batch].steps * timing.part1_step_ms if steps and not left else 0.0
                        self._compute(client, client, task, batch, slices, step_ms)
            elif kind == "weight_gradients":
                if timing.t3_deferrable_ms:
                    work("t3", client, sizes[batch].share * timing.t3_deferrable_ms, name, batch, deferred=True)
            elif kind == "step":
                self._step(client, client, batch, timing.part3_step_ms)
            elif kind == "load":
                if load_ms := client.profile.load_ms:  # Only the first load is not part of the steady state.
                    work("load", client, load_ms * sizes[batch].share * (1 if batch else self._scale), name, batch)
            elif kind in ("report", "installed"):
                if lockstep and sizes:
                    self._report(client)
            elif kind == "await_go":
                while not client.signals_ms:
                    yield
                client.free_ms = max(client.free_ms, client.signals_ms.popleft())
            elif kind == "unsplit":
                work("train", client, timing.tasks[_T3].total_ms(*sizes[batch][:2]), name, batch)
                self._engine.at(client.free_ms, _resume, client)  # Else it would run ahead of all the others.
                yield
            elif kind == "share_norm":
                self._step(client, client, batch, (batch < fresh) * timing.part1_step_ms + timing.part3_step_ms)
                client.norm_ms = client.free_ms + timing.up.latency_ms * sizes[batch].fixed
                self._engine.at(client.norm_ms, self._receive_norm, client)
            else:
                assert kind == "collect"
                work("collect", client, collect_ms(client.profile, timing.client_bytes) * self._scale, name)
                self._send_once("update", client, timing.client_bytes, self._receive_update)

    def _reach_client(self, now_ms: float, sent: tuple[_Client, int, int]) -> None:
        client, task, _ = sent
        client.arrivals_ms[task + 1].append(now_ms)
        next(client.process, None)

    # A helper

    def _install_on_helper(self, now_ms: float, helper: _Helper) -> None:
        helper.free_ms = now_ms
        for client in helper.clients:
            length_ms = install_ms(helper.profile, client.timing.helper_bytes) * self._scale
            self._engine.work("install", helper, length_ms, client.name)
            client.helper_process = self._helper_process(client)
            next(client.helper_process, None)
        for worker in helper.workers.values() or [helper]:
            worker.free_ms = helper.free_ms
            self._wake(worker, worker.free_ms)
        if self._costs.lockstep:
            self._report(helper)
        self._count_delivery(now_ms, helper)

    def _helper_process(self, client: _Client) -> Iterator[None]:
        """It yields until the worker has chosen its next micro-batch, or until the norm has come."""
        name, timing, worker, shared_steps = client.name, client.timing, client.worker, client.helper.shared_steps
        deferred_share = 0.0
        for kind, batch, gives_norm in _listed(helper_operations, client.algorithm, client.fresh):
            if kind in ("t2", "t4"):
                task, (fixed, share, steps) = _T2 if kind == "t2" else _T4, client.batches[batch]
                # In a miniature, one batch stands for those that give the norm and for those that defer.
                deferred_share = share * (1 - steps / fixed) if gives_norm else share
                is_kept = task == _T2 and batch >= client.fresh
                if task == _T2:
                    client.served = batch
                    if is_kept:
                        client.early[batch] = [_ready(client, "t2", worker.free_ms, batch)]
                    _admit(client)
                if is_kept:  # All its micro-batches are there.
                    yield
                for slices in client.slices[task]:
                    if not is_kept:
                        yield
                    self._compute(worker, client, task, batch, slices, 0.0, deferred_share)
                worker.awaited.discard((name, kind))
                if worker.turns:
                    worker.turns.advance()
            elif kind == "weight_gradients":
                if length_ms := deferred_share * timing.t4_deferrable_ms:
                    self._engine.work("t4", worker, length_ms, name, batch, deferred=True)
            elif kind == "hand_in":
                if shared_steps:
                    client.handed_in = batch
                    self._hand_in(client, shared_steps)
            else:
                if kind == "await_norm":
                    yield
                if shared_steps is None:
                    self._step(worker, client, batch, timing.part2_step_ms)

    def _reach_helper(self, now_ms: float, sent: tuple[_Client, int, int]) -> None:
        client, task, batch = sent
        worker = client.worker
        if task == _T1:
            client.early.setdefault(batch, []).append(_ready(client, "t2", now_ms, batch))
            _admit(client)
        else:
            worker.ready.append(_ready(client, "t4", now_ms, batch))
        self._wake(worker, now_ms if now_ms > worker.free_ms else worker.free_ms)

    def _wake(self, worker: _Worker, time_ms: float) -> None:
        if worker.ready and worker.woken_ms != time_ms < math.inf:
            worker.woken_ms = time_ms
            # Last among simultaneous events, so that it chooses from everything released at that instant.
            self._engine.at(time_ms, self._serve, worker, last=True)

    def _serve(self, now_ms: float, worker: _Worker) -> None:
        if not worker.ready or worker.free_ms > now_ms:
            return
        worker.woken_ms = -1.0
        batch_ms = now_ms - self._signals_ms[-1] if self._signals_ms else now_ms
        chosen = choose(
            worker.dispatch, worker.ready, worker.awaited, batch_ms, worker.turns.client if worker.turns else None
        )
        if isinstance(chosen, Ready):
            worker.ready.remove(chosen)
            worker.free_ms = now_ms
            next(self._clients[chosen.client].helper_process, None)
            self._wake(worker, worker.free_ms)
        elif chosen is not None:
            self._wake(worker, now_ms + chosen)

    def _receive_norm(self, now_ms: float, client: _Client) -> None:
        """The step goes before every task that is waiting, so also before that client's next T2."""
        worker = client.worker
        worker.free_ms = max(worker.free_ms, now_ms)
        next(client.helper_process, None)
        self._wake(worker, worker.free_ms)

    def _hand_in(self, client: _Client, shared_steps: SharedSteps) -> None:
        """Take the shared step if that is due now, and then take up the T2s that came early."""
        shared_steps.hand_in(client.name)
        if step := shared_steps.take_step():
            sharers = [self._clients[name] for name in step.contributors]
            widest = self._clients[step.widest({each.name: self._choices[each.name].cuts for each in sharers})]
            adding_ms = ADDING_SHARE * sum(each.timing.part2_step_ms for each in sharers if each is not widest)
            self._step(client.worker, widest, widest.handed_in, widest.timing.part2_step_ms + adding_ms)
            for each in client.helper.clients:
                _admit(each)

    def _count_delivery(self, now_ms: float, helper: _Helper) -> None:
        """The coordinator has a helper collect once all its clients have delivered."""
        helper.deliveries_due -= 1
        if helper.clients and not helper.deliveries_due:
            asked_ms = now_ms + self._latency_ms(helper) * self._scale
            helper.free_ms = max(asked_ms, *(each.free_ms for each in (helper, *helper.workers.values())))
            size_bytes = sum(client.timing.helper_bytes for client in helper.clients)
            self._engine.work("collect", helper, collect_ms(helper.profile, size_bytes) * self._scale)
            _, update_bytes = self._costs.helper_transfers(helper.name, self._choices)
            self._send_once("update", helper, update_bytes, self._receive_update)

    # The coordinator

    def _receive_update(self, now_ms: float, device: Processor) -> None:
        self._coordinator.free_ms = now_ms
        if isinstance(device, _Client) and device.slices:
            # The helper collects only once it has stepped, which a late norm can delay.
            self._engine.at(max(now_ms, device.norm_ms), self._count_delivery, device.helper)

    def _report(self, device: Processor) -> None:
        self._last_report_ms = max(self._last_report_ms, device.free_ms + self._latency_ms(device))
        self._reports_due -= 1
        if not self._reports_due:
            self._engine.at(self._last_report_ms, self._signal, len(self._signals_ms))

    def _signal(self, now_ms: float, batch: int) -> None:
        self._signals_ms.append(now_ms)
        going = [client for client in self._clients.values() if batch < client.fresh]
        self._reports_due = len(going)
        for client in going:
            if client.slices:
                client.worker.awaited.update(((client.name, "t2"), (client.name, "t4")))
            client.signals_ms.append(now_ms + self._latency_ms(client))
            next(client.process, None)

    # Work and transfers

    def _compute(
        self,
        device: Processor,
        client: _Client,
        task: int,
        batch: int,
        slices: tuple[TaskSlice, ...],
        step_ms: float = 0.0,
        deferred_share: float | None = None,
    ) -> None:
        """Do what one micro-batch of a task allows, and send on each that leaves."""
        engine, timing, name = self._engine, client.timing, client.name
        fixed, share, _ = client.batches[batch]
        deferred_share = share if deferred_share is None else deferred_share
        # Nearly all of a helper's coding is for the first cut, which a replayed batch does not cross.
        is_replayed = device is not client and Algorithm.is_replayed(batch, client.fresh)
        for fixed_ms, compute_ms, codec_ms, deferrable_ms, gives in slices:
            codec_ms *= not is_replayed
            length_ms = fixed * fixed_ms + step_ms + share * (compute_ms + codec_ms) - deferred_share * deferrable_ms
            engine.work(_TASKS[task], device, length_ms, name, batch, share * codec_ms)
            if gives and task != _T5:
                path, reach = (timing.up, self._reach_helper) if device is client else (timing.down, self._reach_client)
                if fixed != 1:
                    path = path._replace(latency_ms=path.latency_ms * fixed)
                size_bytes = 0.0 if is_replayed and task == _T4 else timing.send_bytes[task]
                load = _SENDS[task], size_bytes * share / client.micro_batch_counts[task], name, batch
                engine.send(device.free_ms, path, load, reach, (client, task, batch))

    def _step(self, device: Processor, client: _Client, batch: int, step_ms: float) -> None:
        if length_ms := step_ms * client.batches[batch].steps:
            self._engine.work("step", device, length_ms, client.name, batch)

    def _send_once(self, kind: Transfer, device: Processor, size_bytes: float, on_arrival: Action) -> None:
        """The weights, which leave the coordinator as the round begins, or the update, once the device is free."""
        is_update = kind == "update"
        path = self._costs.coordinator_paths[device.name][_UP if is_update else _DOWN]
        if self._scale != 1:
            path = path._replace(latency_ms=path.latency_ms * self._scale)
        load: Load = kind, size_bytes * self._scale, device.name if isinstance(device, _Client) else "", -1
        self._engine.send(device.free_ms if is_update else 0.0, path, load, on_arrival, device)
        self._update_bytes += is_update * size_bytes

    def _latency_ms(self, device: Processor) -> float:
        return self._costs.coordinator_paths[device.name][_UP].latency_ms


def _resume(now_ms: float, client: _Client) -> None:
    next(client.process, None)


def _ready(client: _Client, task: Task, released_ms: float, batch: int) -> Ready:
    return Ready(client.name, task, released_ms, client.fresh - client.algorithm.latest_fresh(batch, client.fresh) - 1)


def _admit(client: _Client) -> None:
    """Its worker may now choose the T2 that the helper has come to, if that is there and no shared step is owed."""
    shared_steps = client.helper.shared_steps
    if client.served in client.early and (shared_steps is None or shared_steps.may_begin(client.name)):
        client.worker.ready += client.early.pop(client.served)
