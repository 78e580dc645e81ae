"""A discrete-event simulation of one round, step for step as the runtime plays it."""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from splitrt._algorithm.dispatch import Dispatch, Ready, Task, choose
from splitrt._algorithm.plan import Choices
from splitrt._algorithm.shared_steps import SharedSteps
from splitrt._planning.round.costs import ADDING_SHARE, MB, ClientTiming, Costs, Workload, collect_ms, install_ms
from splitrt._planning.round.network import Network, NetworkPath
from splitrt._planning.round.portions import TaskPortions
from splitrt._types.profiles import ClientProfile, HelperProfile
from splitrt._types.spans import COORDINATOR, Span, Transfer, Work

#: By device: the factors by which its successive pieces of work are stretched.
Noise = Mapping[str, Iterator[float]]

_Action = Callable[[float, Any], None]

_TASKS: tuple[Work, ...] = ("t1", "t2", "t3", "t4", "t5")
_SENDS: tuple[Transfer, ...] = ("send1", "send2", "send3", "send4")
#: Places in `_TASKS`. The send after a task has the same place in `_SENDS`.
_T1, _T2, _T3, _T4, _T5 = range(5)
#: Places in a device's pair of paths to the coordinator.
_UP, _DOWN = range(2)
_STEADY = itertools.repeat(1.0)


class RoundTime(NamedTuple):
    """How long a simulated round took."""

    round_ms: float
    #: The mean makespan of a lockstep batch.
    batch_ms: float | None


class _BatchSize(NamedTuple):
    """The factors on one batch's costs. Only in a miniature are the first and the last anything but 0 or 1."""

    #: On what a task costs whatever its samples.
    weight: float
    #: On what grows with its samples.
    share: float
    #: On the optimizer steps that follow it.
    steps: float


@dataclass(slots=True)
class _Processor:
    """A device, which does one piece of work at a time."""

    name: str
    noise: Iterator[float]
    free_ms: float


@dataclass(slots=True)
class _Worker(_Processor):
    """What runs the tasks of some of a helper's clients."""

    dispatch: Dispatch
    ready: list[Ready] = field(default_factory=list)
    awaited: set[tuple[str, Task]] = field(default_factory=set)


@dataclass(slots=True, kw_only=True)
class _Helper(_Worker):
    """It installs and collects by itself, and is its own worker unless it has several."""

    profile: HelperProfile
    clients: list["_SplitClient"] = field(default_factory=list)
    workers: dict[int, _Worker] = field(default_factory=dict)
    updates_due: int = 0
    shared_steps: SharedSteps | None = None

    def worker_for(self, client: str) -> _Worker:
        concurrency, number = self.profile.concurrency, self.dispatch.workers.get(client)
        if concurrency is None or number is None:
            return self
        if number not in self.workers:
            slowed = (concurrency.slowdown * factor for factor in self.noise)
            self.workers[number] = _Worker(self.name, slowed, 0.0, self.dispatch)
        return self.workers[number]


@dataclass(slots=True)
class _Client(_Processor):
    profile: ClientProfile
    timing: ClientTiming
    batches: list[_BatchSize]
    batch: int = 0


@dataclass(slots=True, kw_only=True)
class _SplitClient(_Client):
    helper: _Helper
    worker: _Worker
    #: Those of T1 to T5, and how many pieces follow T1 to T4.
    portions: tuple[TaskPortions, ...]
    pieces: tuple[int, ...]
    #: How many pieces each task has taken of the batch under way.
    taken: list[int] = field(default_factory=lambda: [0] * len(_TASKS))
    #: The batch that each task is at.
    at: list[int] = field(default_factory=lambda: [0] * len(_TASKS))
    #: How many of its batches the helper is through with, and the pieces of the next that wait for that or for a step.
    served: int = 0
    early: list[Ready] = field(default_factory=list)
    #: When its latest norm reaches the helper.
    norm_ms: float = 0.0


class _Sent(NamedTuple):
    """A piece that leaves a task."""

    client: _SplitClient
    #: The task's place in `_TASKS`.
    task: int
    batch: int


def _batches(workload: Workload, scale: float) -> list[_BatchSize]:
    if scale == 1 or not workload.batches:
        return [_BatchSize(1.0, share, workload.steps_after(batch)) for batch, share in enumerate(workload.each())]
    # A miniature spreads the steps evenly, since it may have fewer batches than lie between two of them.
    mean = _BatchSize(1.0, workload.shares / workload.batches, workload.steps_per_batch)
    whole, rest = divmod(round(workload.batches * scale, 9), 1)
    return [mean] * int(whole) + ([_BatchSize(rest, rest * mean.share, rest * mean.steps)] if rest else [])


class Simulation:
    """One run of a round, for the clients that have a choice.

    With `scale` below 1 it plays a miniature: that share of each client's batches and of the costs that occur once
    a round. Dividing its time by `scale` extrapolates the steady state, whichever clients finish first.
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
        self._costs, self._choices, self._scale = costs, choices, scale
        self._clips_norm = costs.round.clips_norm
        noise = noise or {}
        self._coordinator = _Processor(COORDINATOR, _STEADY, 0.0)
        self._helpers = {
            name: _Helper(name, noise.get(name, _STEADY), 0.0, dispatch[name], profile=helper)
            for name, helper in costs.helpers.items()
            if name in dispatch
        }
        self._clients: dict[str, _Client] = {}
        self._split_clients: dict[str, _SplitClient] = {}
        for name in filter(choices.__contains__, costs.clients):
            profile = costs.clients[name]
            timing, batches = costs.timing(name, choices[name]), _batches(costs.workloads[name], scale)
            common = (name, noise.get(name, _STEADY), 0.0, profile, timing, batches)
            if choices[name].is_unsplit:
                self._clients[name] = _Client(*common)
                continue
            helper = self._helpers[choices[name].helper]
            at_a, at_b = costs.pieces(choices[name])
            self._clients[name] = self._split_clients[name] = _SplitClient(
                *common,
                helper=helper,
                worker=helper.worker_for(name),
                portions=costs.portions(name, choices[name]),
                pieces=(at_a, at_b, at_b, at_a),
            )
            helper.clients.append(self._split_clients[name])
            helper.updates_due += 1
        for helper in self._helpers.values() if costs.round.shares_part2 else ():
            counts = {client.name: len(client.batches) for client in helper.clients}
            accumulate = costs.round.accumulate if scale == 1 else 1
            helper.shared_steps = SharedSteps(counts, accumulate, lockstep=costs.lockstep)
        self._network = Network()
        self._events: list[tuple[float, bool, int, _Action, Any]] = []
        self._order = itertools.count()
        self._spans: list[Span] | None = None
        self._reports_due = 0
        self._first_signal_ms = self._signal_ms = self._last_report_ms = 0.0
        self._update_bytes = 0.0

    def run(self) -> RoundTime:
        self._play(math.inf)
        batches = max(workload.batches for workload in self._costs.workloads.values())
        batch_ms = (self._last_report_ms - self._first_signal_ms) / self._scale / max(batches, 1)
        return RoundTime(self._coordinator.free_ms / self._scale, batch_ms if self._costs.lockstep else None)

    def timeline(self, max_spans: float = math.inf) -> tuple[list[Span], bool]:
        """The spans in order of their start, and whether they reach the end of the round."""
        spans = self._spans = []
        complete = self._play(max_spans)
        return sorted(spans, key=lambda span: span.start_ms), complete

    def _play(self, max_spans: float) -> bool:
        self._hand_out_weights()
        events, spans = self._events, self._spans
        while events:
            if spans and len(spans) >= max_spans:
                return False
            now_ms, _, _, action, subject = heapq.heappop(events)
            action(now_ms, subject)
        average_ms = self._costs.round.average_ms_per_mb * self._update_bytes / MB * self._scale
        self._work("average", self._coordinator, 0.0, average_ms)
        return True

    def _at(self, time_ms: float, action: _Action, subject: Any, last: bool = False) -> None:
        heapq.heappush(self._events, (time_ms, last, next(self._order), action, subject))

    # The start and the end of a round

    def _hand_out_weights(self) -> None:
        arrivals_ms = [
            self._weights(client, client.timing.client_bytes + client.timing.client_frozen_bytes, client.name)
            for client in self._clients.values()
        ]
        for helper in self._helpers.values():
            arrived_ms = self._weights(helper, self._costs.helper_transfers(helper.name, self._choices)[0], "")
            for served in helper.clients:
                length_ms = install_ms(helper.profile, served.timing.helper_bytes) * self._scale
                self._work("install", helper, arrived_ms, length_ms, served.name)
            for worker in helper.workers.values() or [helper]:
                worker.free_ms = helper.free_ms
                self._wake(worker, worker.free_ms)
        for client, arrived_ms in zip(self._clients.values(), arrivals_ms, strict=True):
            length_ms = client.timing.frozen_decode_ms + install_ms(client.profile, client.timing.client_bytes)
            length_ms *= self._scale
            self._work("install", client, arrived_ms, length_ms, client.name)
            if not client.batches:
                self._collect(client)
                continue
            self._load(client, 0, self._scale)
            if not self._costs.lockstep:
                self._begin_batch(client, client.free_ms)
        if self._costs.lockstep:
            devices = [*self._helpers.values(), *(client for client in self._clients.values() if client.batches)]
            self._first_signal_ms = self._last_report_ms = max(d.free_ms + self._latency_ms(d) for d in devices)
            self._at(self._first_signal_ms, self._signal, 0)

    def _weights(self, device: _Processor, size_bytes: float, client: str) -> float:
        return self._send("weights", self._once_path(device, _DOWN), size_bytes * self._scale, 0.0, client)

    def _collect(self, client: _Client) -> None:
        length_ms = collect_ms(client.profile, client.timing.client_bytes) * self._scale
        self._at(self._work("collect", client, 0.0, length_ms, client.name), self._send_client_update, client)

    def _send_client_update(self, now_ms: float, client: _Client) -> None:
        arrived_ms = self._update(client, client.timing.client_bytes, now_ms, client.name)
        if isinstance(client, _SplitClient):
            # The helper collects only once it has stepped, which a late norm can delay.
            self._at(max(arrived_ms, client.norm_ms), self._count_update, client.helper)

    def _count_update(self, now_ms: float, helper: _Helper) -> None:
        helper.updates_due -= 1
        if not helper.updates_due:
            helper.free_ms = max(each.free_ms for each in (helper, *helper.workers.values()))
            size_bytes = sum(client.timing.helper_bytes for client in helper.clients)
            length_ms = collect_ms(helper.profile, size_bytes) * self._scale
            end_ms = self._work("collect", helper, now_ms + self._latency_ms(helper) * self._scale, length_ms)
            self._at(end_ms, self._send_helper_update, helper)

    def _send_helper_update(self, now_ms: float, helper: _Helper) -> None:
        self._update(helper, self._costs.helper_transfers(helper.name, self._choices)[1], now_ms, "")

    def _update(self, device: _Processor, size_bytes: float, now_ms: float, client: str) -> float:
        arrived_ms = self._send("update", self._once_path(device, _UP), size_bytes * self._scale, now_ms, client)
        self._update_bytes += size_bytes
        self._coordinator.free_ms = max(self._coordinator.free_ms, arrived_ms)
        return arrived_ms

    # Lockstep

    def _signal(self, now_ms: float, batch: int) -> None:
        self._signal_ms = now_ms
        for client in self._clients.values():
            if batch < len(client.batches):
                self._reports_due += 1
                if isinstance(client, _SplitClient):
                    client.worker.awaited.update(((client.name, "t2"), (client.name, "t4")))
                self._begin_batch(client, now_ms + self._latency_ms(client))

    def _report(self, client: _Client) -> None:
        self._last_report_ms = max(self._last_report_ms, client.free_ms + self._latency_ms(client))
        self._reports_due -= 1
        if not self._reports_due:
            self._at(self._last_report_ms, self._signal, client.batch)

    # One batch

    def _begin_batch(self, client: _Client, now_ms: float) -> None:
        if not isinstance(client, _SplitClient):
            self._train_unsplit(client, now_ms)
        elif client.at[_T1] == client.batch:  # With staleness, it has begun already.
            self._run_t1(client, now_ms)

    def _run_t1(self, client: _SplitClient, now_ms: float) -> None:
        self._take_piece(_T1, client, client, now_ms, self._upload)
        if client.at[_T1] < len(client.batches):
            self._load(client, client.at[_T1])

    def _train_unsplit(self, client: _Client, now_ms: float) -> None:
        weight, share, _ = client.batches[client.batch]
        length_ms = client.timing.tasks[_T3].total_ms(weight, share)
        self._work("train", client, now_ms, length_ms, client.name, client.batch)
        self._step(client, client, client.batch, client.timing.part3_step_ms)
        self._at(client.free_ms, self._end_batch, client)

    def _upload(self, now_ms: float, sent: _Sent) -> None:
        self._at(self._send_piece(sent, now_ms), self._release, sent)

    def _release(self, now_ms: float, sent: _Sent) -> None:
        client, index, batch = sent
        ready = Ready(client.name, "t2" if index == _T1 else "t4", now_ms, len(client.batches) - batch - 1)
        if index == _T1 and not self._may_begin(client, batch):
            client.early.append(ready)
            return
        worker = client.worker
        worker.ready.append(ready)
        if worker.free_ms <= now_ms:
            self._wake(worker, now_ms)

    def _may_begin(self, client: _SplitClient, batch: int) -> bool:
        steps = client.helper.shared_steps
        return client.served == batch and (steps is None or steps.may_begin(client.name, batch))

    def _step_part2(self, client: _SplitClient, batch: int, ready_ms: float) -> None:
        """The helper is through with a batch. Once it has stepped, it can take up what came early."""
        client.served += 1
        worker, steps, freed = client.worker, client.helper.shared_steps, [client]
        if steps is None:
            self._step(worker, client, batch, client.timing.part2_step_ms, ready_ms)
        else:
            steps.hand_in(client.name)
            if sharers := [self._split_clients[name] for name in steps.take_step()]:
                widest = max(sharers, key=lambda each: len(range(*self._choices[each.name].cuts)))
                adding_ms = ADDING_SHARE * sum(each.timing.part2_step_ms for each in sharers if each is not widest)
                self._step(worker, widest, widest.served - 1, widest.timing.part2_step_ms + adding_ms, ready_ms)
                freed = client.helper.clients
        for each in freed:
            if each.early and self._may_begin(each, each.served):
                worker.ready += each.early
                each.early.clear()

    def _wake(self, worker: _Worker, time_ms: float) -> None:
        # Last among simultaneous events, so that it chooses from everything released at that instant.
        self._at(time_ms, self._serve, worker, True)

    def _serve(self, now_ms: float, worker: _Worker) -> None:
        if not worker.ready or worker.free_ms > now_ms:
            return
        batch_ms = now_ms - self._signal_ms
        chosen = choose(worker.dispatch, worker.ready, worker.awaited, batch_ms)
        if not isinstance(chosen, Ready):
            self._wake(worker, now_ms + chosen)
            return
        worker.ready.remove(chosen)
        client = self._split_clients[chosen.client]
        if chosen.task == "t2":
            is_done = self._take_piece(_T2, worker, client, now_ms, self._return_output)
        else:
            batch = client.at[_T4]
            is_done = self._take_piece(_T4, worker, client, now_ms, self._return_gradient)
            if is_done and not (self._clips_norm and client.batches[batch].steps):
                self._step_part2(client, batch, now_ms)
        if is_done:
            worker.awaited.discard((client.name, chosen.task))
        self._wake(worker, worker.free_ms)

    def _return_output(self, now_ms: float, sent: _Sent) -> None:
        client, _, batch = sent
        if not self._take_piece(_T3, client, client, self._send_piece(sent, now_ms), self._upload):
            return
        if not self._clips_norm:
            self._step(client, client, batch, client.timing.part3_step_ms)
        if self._costs.round.stale and batch + 1 < len(client.batches):
            self._run_t1(client, client.free_ms)

    def _return_gradient(self, now_ms: float, sent: _Sent) -> None:
        client = sent.client
        client.free_ms = max(client.free_ms, self._send_piece(sent, now_ms))
        if not self._take_piece(_T5, client, client, client.free_ms, None):
            return
        if self._clips_norm and client.batches[client.batch].steps:
            self._step_by_norm(client)
        self._end_batch(now_ms, client)

    def _end_batch(self, now_ms: float, client: _Client) -> None:
        client.batch += 1
        if self._costs.lockstep:
            self._report(client)
        if client.batch == len(client.batches):
            self._collect(client)
            return
        if not isinstance(client, _SplitClient):
            # It has had no wait to load in, but in lockstep it now waits for the others.
            self._load(client, client.batch)
        if not self._costs.lockstep:
            self._begin_batch(client, client.free_ms)

    def _step_by_norm(self, client: _SplitClient) -> None:
        """The client steps both its parts, and then sends the norm that its helper has been waiting for."""
        timing = client.timing
        self._step(client, client, client.batch, timing.part1_step_ms + timing.part3_step_ms)
        client.norm_ms = client.free_ms + timing.up.latency_ms * client.batches[client.batch].weight
        self._at(client.norm_ms, self._receive_norm, (client, client.batch))

    def _receive_norm(self, now_ms: float, stepped: tuple[_SplitClient, int]) -> None:
        """The step goes before every task that is waiting, so also before that client's next T2."""
        client, batch = stepped
        self._step_part2(client, batch, now_ms)
        self._wake(client.worker, max(now_ms, client.worker.free_ms))

    # Work and transfers

    def _take_piece(
        self, index: int, device: _Processor, client: _SplitClient, ready_ms: float, give: _Action | None
    ) -> bool:
        """Do what a task's next piece allows, and `give` each piece that leaves. Returns whether the task is over."""
        timing, portions, number = client.timing, client.portions[index], client.taken[index]
        is_last = number + 1 == len(portions)
        batch = client.at[index]
        client.taken[index], client.at[index] = (0, batch + 1) if is_last else (number + 1, batch)
        if index == _T5 and not timing.has_t5:
            return is_last
        weight, share, steps = client.batches[batch]
        step_ms = steps * timing.part1_step_ms if index == _T5 and is_last and not self._clips_norm else 0.0
        # A T4 that must give the norm defers nothing.
        deferred_share = share * (1 - steps / weight) if index == _T4 and self._clips_norm else share
        kind, name = _TASKS[index], client.name
        for fixed_ms, compute_ms, codec_ms, deferrable_ms, gives in portions[number]:
            length_ms = weight * fixed_ms + step_ms + share * (compute_ms + codec_ms) - deferred_share * deferrable_ms
            end_ms = self._work(kind, device, ready_ms, length_ms, name, batch, share * codec_ms)
            if gives and give:
                self._at(end_ms, give, _Sent(client, index, batch))
        if is_last and index in (_T3, _T4):
            deferred_ms = deferred_share * (timing.t3_deferrable_ms if index == _T3 else timing.t4_deferrable_ms)
            if deferred_ms > 0:
                self._work(kind, device, ready_ms, deferred_ms, name, batch, deferred=True)
        return is_last

    def _step(self, device: _Processor, client: _Client, batch: int, step_ms: float, ready_ms: float = 0.0) -> None:
        if length_ms := step_ms * client.batches[batch].steps:
            self._work("step", device, ready_ms, length_ms, client.name, batch)

    def _load(self, client: _Client, batch: int, scale: float = 1.0) -> None:
        if client.profile.load_ms:
            self._work(
                "load", client, 0.0, client.profile.load_ms * client.batches[batch].share * scale, client.name, batch
            )

    def _work(
        self,
        kind: Work,
        device: _Processor,
        ready_ms: float,
        length_ms: float,
        client: str = "",
        batch: int = -1,
        codec_ms: float = 0.0,
        deferred: bool = False,
    ) -> float:
        stretch = next(device.noise)
        start_ms = ready_ms if ready_ms > device.free_ms else device.free_ms
        end_ms = device.free_ms = start_ms + length_ms * stretch
        if self._spans is not None:
            codec_ms *= stretch
            span = Span(kind, device.name, start_ms, end_ms, client, batch, codec_ms=codec_ms, deferred=deferred)
            self._spans.append(span)
        return end_ms

    def _send_piece(self, sent: _Sent, now_ms: float) -> float:
        client, index, batch = sent
        timing = client.timing
        weight, share, _ = client.batches[batch]
        path = timing.up if index in (_T1, _T3) else timing.down
        if weight != 1:
            path = path._replace(latency_ms=path.latency_ms * weight)
        size_bytes = timing.send_bytes[index] * share / client.pieces[index]
        return self._send(_SENDS[index], path, size_bytes, now_ms, client.name, batch)

    def _send(
        self, kind: Transfer, path: NetworkPath, size_bytes: float, now_ms: float, client: str, batch: int = -1
    ) -> float:
        end_ms = self._network.send(path, size_bytes, now_ms)
        if self._spans is not None:
            self._spans.append(Span(kind, path.receiver, now_ms, end_ms, client, batch, path.sender, size_bytes))
        return end_ms

    def _latency_ms(self, device: _Processor) -> float:
        return self._costs.coordinator_paths[device.name][_UP].latency_ms

    def _once_path(self, device: _Processor, direction: int) -> NetworkPath:
        path = self._costs.coordinator_paths[device.name][direction]
        return path._replace(latency_ms=path.latency_ms * self._scale)
