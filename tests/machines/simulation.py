"""A fleet in one thread: the real RoundMachine, machines and channels, on a network and a clock that a seed controls.

The work is fake. In place of weights, a part holds the list of the steps that were applied to it, so an update shows
exactly whose training it holds.
"""

import heapq
import itertools
import json
import random
from collections import Counter
from dataclasses import dataclass, field
from functools import partial

from splitrt._algorithm.dispatch import Chain, Dispatch, Planned, Ready
from splitrt._algorithm.operations import Algorithm
from splitrt._algorithm.replay import ReplayBuffer
from splitrt._client.machine import ClientMachine
from splitrt._coordinator.rounds.round import RoundMachine, WaveOrders
from splitrt._coordinator.rounds.wave import RoundTerms
from splitrt._helper.machine import HelperMachine
from splitrt._transport import frames
from splitrt._transport import messages as m
from splitrt._transport.blobs import Blob, Layout
from splitrt._transport.channel import Channel
from splitrt._transport.envelope import seal, unseal
from splitrt._transport.instructions import Send
from splitrt._types.micro_batches import MicroBatch
from splitrt._types.spans import COORDINATOR

BEAT_MS, DEAD_AFTER_MS, DEADLINE_MS = 50, 400, 3000
#: A round that is still open after this long hangs.
PATIENCE_MS = 60_000


def pack(value):
    raw = json.dumps(value).encode()
    return [Blob(Layout("uint8", [len(raw)]), [raw])]


def unpack(blobs):
    return json.loads(bytes(blobs[0].sections[0]))


def in_micro_batches(value, count):
    return [(MicroBatch(number, count), pack([value, number])) for number in range(count)]


def whole(micro_batches):
    """The value, if these are all its pieces, each once and in order."""
    assert micro_batches == [[micro_batches[0][0], number] for number in range(len(micro_batches))]
    return micro_batches[0][0]


class ClientWork:
    def __init__(self, name, mishap, order, weights):
        mishap(name)
        self.name, self.mishap, self.order, self.count = name, mishap, order, order.placement.micro_batches
        self.first, self.last, self.micro_batches = [], [], []
        self.kept = ReplayBuffer(order.placement.kept_batches)

    def load(self, batch):
        self.loaded = [self.name, self.order.round, batch]

    def t1(self, batch):
        return in_micro_batches(self.loaded, self.count)

    def t3(self, batch, micro_batch, activations):
        self.mishap(self.name)
        if self._has_all(micro_batch, activations):
            self.pending, self.micro_batches = whole(self.micro_batches), []
            if batch < self.order.placement.batches:
                self.kept.keep(batch, self.pending)
            else:
                assert self.pending[-1] == self.kept.draw(batch)[1], "the two ends replay different batches"
            yield from in_micro_batches(self.pending, self.count)

    def unsplit(self, batch):
        self.mishap(self.name)
        self.pending = self.loaded

    def weight_gradients(self, batch):
        pass

    def step(self, batch):
        self.last.append(self.pending)

    def t5(self, batch, micro_batch, gradients, steps):
        if self._has_all(micro_batch, gradients):
            self.first += [whole(self.micro_batches)] * steps
            self.micro_batches = []

    def outcome(self):
        return 0.0, 1

    def collect(self):
        parts = {"part-1": self.first, "part-3": self.last}
        if self.order.placement.is_unsplit:
            parts = dict.fromkeys(("part-1", "part-2", "part-3"), self.last)
        return m.TrainedWeights(self.order.wave, steps=len(self.last)), pack(parts)

    def _has_all(self, micro_batch, blobs):
        self.micro_batches.append(unpack(blobs))
        assert not micro_batch.is_last or len(self.micro_batches) == self.count
        return micro_batch.is_last


class HelperWork:
    def __init__(self, name, mishap, spoilt, order, weights):
        mishap(name)
        self.name, self.mishap, self.spoilt, self.wave = name, mishap, spoilt, order.wave
        self.copies, self.under_way = {placement.client: [] for placement in order.placements}, set()
        self.pending = {placement.client: [] for placement in order.placements}
        self.order, self.places = order, []
        self.kept = {placement.client: ReplayBuffer(placement.kept_batches) for placement in order.placements}

    def t2(self, client, batch, micro_batch, activations):
        self.mishap(self.name)
        self.under_way.add(client)
        if micro_batch.is_last:
            self.kept[client].keep(batch, (unpack(activations)[0], micro_batch.of))
        yield micro_batch, pack(unpack(activations))

    def replay(self, client, batch):
        self.mishap(self.name)
        self.under_way.add(client)
        _, (kept, count) = self.kept[client].draw(batch)
        yield from in_micro_batches([client, self.order.round, batch, kept], count)

    def t4(self, client, message, gradients, gives_norm):
        """As a part with a barrier, it answers only once it has every piece."""
        self.pending[client].append(unpack(gradients))
        return (
            in_micro_batches(whole(self.pending[client]), message.micro_batch.of) if message.micro_batch.is_last else []
        )

    def weight_gradients(self, client, batch):
        pass

    def step(self, client, batch):
        self.mishap(self.name)
        self.copies[client].append(whole(self.pending[client]))
        self.pending[client] = []
        self.under_way.remove(client)

    def step_shared(self, step):
        self.mishap(self.name)
        assert set(step.contributors) <= self.copies.keys(), "a step used the gradient of a client that is gone"
        assert not self.under_way & self.copies.keys(), "the weights changed between a T2 and its T4"
        if self.order.dispatch.rule == "sequential":
            self.places.append((step.turn, *step.contributors))
            assert len(step.contributors) == 1 and self.places == sorted(self.places), "a client stepped out of turn"

    def collect(self, clients):
        self.mishap(self.name)
        rejected = {client: "spoilt" for client in clients if client not in self.copies or self.spoilt(client)}
        steps = [step for client in clients if client not in rejected for step in self.copies[client]]
        return m.TrainedWeights(self.wave, rejected), pack({"part-2": steps})

    def discard(self, client):
        del self.copies[client]


def tell(client, sender, message, blobs=()):
    """All that a client sends before it has to wait again."""
    client.handle(sender, message, blobs)
    sent = []
    while client.can_run:
        sent += client.run()
    return sent


def placed(client, helper="h", batches=1, **options):
    return m.Placement((1, 2) if helper else (3, 3), helper, client=client, batches=batches, samples=1, **options)


def explain(error, wave, client):
    if not isinstance(error, MemoryError | ArithmeticError):
        raise error  # Not one of the simulation's own mishaps.
    return m.Failed("memory" if isinstance(error, MemoryError) else "error", "mishap", wave, client)


@dataclass(eq=False)
class Node:
    """One life of a process."""

    name: str
    machine: object = None
    alive: bool = True
    #: Its compute thread is busy until then. Its I/O thread goes on.
    busy_ms: float = 0.0
    ends: dict = field(default_factory=dict)


@dataclass(eq=False)
class End:
    """One end of a link."""

    node: Node
    channel: Channel = field(default_factory=lambda: Channel(1 << 20))
    far: "End" = None
    down_until_ms: float = 0.0
    arrives_ms: float = 0.0


class Simulation:
    def __init__(self, seed):
        self.random = rng = random.Random(seed)
        self.lockstep = seed % 2 == 1
        #: With only delays, losses, duplicates and short breaks, nobody may be left out.
        self.gentle = seed % 10 < 2
        self.deadline_ms = None if self.gentle or rng.random() < 0.5 else DEADLINE_MS
        shares = seed % 7 < 3 and self.deadline_ms is None
        self.algorithm = Algorithm(shares_part2=shares, staleness=int(seed % 4 == 0))
        #: Each plan then draws its own further steps.
        self.has_more_steps = seed % 8 in (0, 2)
        self.batches = {f"c{index}": rng.randint(1, 3) for index in range(rng.randint(1, 4))}
        self.helpers = [f"h{index}" for index in range(rng.randint(1, 3))]
        #: The clients that a plan may leave without a helper.
        self.able = {name for name in self.batches if seed % 3 == 0 and rng.random() < 0.5}
        self.loss, self.mishaps = rng.choice([0, 0.02, 0.1]), 0 if self.gentle else rng.choice([0, 0.01, 0.04])
        self.now_ms, self._events, self._order = 0.0, [], itertools.count()
        self._waves, self.round = itertools.count(1), None
        #: How often each kind of fault struck, and the devices that were ever at fault.
        self.seen, self.suspects = Counter(), set()
        self.coordinator, self.members, self.unreachable = Node(COORDINATOR), {}, set()
        for name in (*self.helpers, *self.batches):
            self._join(name)
        self._at(BEAT_MS, self._beat)

    def train_round(self, number):
        """The finished RoundMachine, and the clients that it began with."""
        while not (clients := [name for name in self.batches if name in self.members]):
            self._step()
        for _ in range(self.random.randint(0, 3)):
            faults = [self._break] if self.gentle else [self._break, self._crash, self._crash, self._stall, self._sever]
            self._at(self.random.uniform(0, 150), self.random.choice(faults))
        terms = RoundTerms(number, self.lockstep, self.deadline_ms, None, False, self._check)
        self.round = this = RoundMachine(terms, clients, self._plan(clients, ()), self._plan, self._waves)
        self._ready, began_ms = set(self.members), self.now_ms
        self._send(self.coordinator, this.start(self.now_ms))
        while not this.done:
            assert self.now_ms - began_ms < PATIENCE_MS, f"it hangs, waiting for {this.wave.awaited()}"
            self._step()
        self.seen["redo"] += len(this.waves) > 1
        self.round = None
        return this, clients

    def _plan(self, clients, barred):
        assert all(name in self.members for name in clients), "a plan was asked for a client that is gone"
        assert self.round is None or self._ready >= set(clients), "a plan was asked for a client that has just joined"
        placements, unplaced, avoided = [], {}, {*barred, *self.unreachable}
        replay = self.random.choice([0, 1, 2]) if self.has_more_steps else 0
        for client in clients:
            options = [name for name in self.helpers if name in self.members and (client, name) not in avoided]
            if client in self.able and (not options or self.random.random() < 0.7):
                placements.append(placed(client, "", self.batches[client]))
                self.seen["unsplit"] += 1
            elif not options:
                unplaced[client] = "no helper"
            elif not placements or self.random.random() < 0.9:  # Else it waits for a later wave.
                helper, micro_batches = self.random.choice(options), self.random.choice([1, 1, 2, 3])
                terms = {"micro_batches": micro_batches, "replay": replay, "kept_batches": 2 * bool(replay)}
                placements.append(placed(client, helper, self.batches[client], **terms))
                self.seen["replay"] += bool(replay)
        helpers = [placement.helper for placement in placements if not placement.is_unsplit]
        return WaveOrders(placements, {helper: self._dispatch(placements, helper) for helper in helpers}, unplaced)

    def _dispatch(self, placements, helper):
        rng, clients = self.random, [placement.client for placement in placements if placement.helper == helper]
        rule = rng.choice(["algorithm1", "release", "remaining", *["planned"] * self.lockstep])
        if self.has_more_steps and self.algorithm.shares_part2 and rng.random() < 0.7:
            rule = "sequential"
            self.seen[rule] += 1
        chains = {client: Chain(*(rng.uniform(1, 20) for _ in range(5))) for client in clients}
        tasks = itertools.product(("t2", "t4"), clients)
        order = [Planned(client, task, 10.0 * place) for place, (task, client) in enumerate(tasks)]
        return Dispatch(rule, chains, order, self.lockstep)

    def _at(self, delay_ms, action, *arguments):
        heapq.heappush(self._events, (self.now_ms + delay_ms, next(self._order), action, arguments))

    def _step(self):
        self.now_ms, _, action, arguments = heapq.heappop(self._events)
        action(*arguments)

    # The network.

    def _connect(self, one, other):
        near, far = one.ends[other.name], other.ends[one.name] = End(one), End(other)
        near.far, far.far = far, near

    def _send(self, node, instructions):
        for to, message, blobs in instructions:
            assert to, f"{message} is addressed to nobody"
            if end := node.ends.get(to):
                end.channel.send(seal(message, blobs, self.now_ms))
                self._pump(end)

    def _pump(self, end):
        while end.channel.waiting():
            self._transmit(end, end.channel.next_chunk(self.random.choice([40, 200, 4000, 4000])))
        if end.channel.owes_progress:
            self._report(end)

    def _report(self, end):
        self._transmit(end, frames.Status(end.channel.progress(), 0, 0, 0))

    def _transmit(self, end, frame):
        rng, raw = self.random, frames.pack(frame)
        if self.now_ms < end.down_until_ms or rng.random() < self.loss:
            self.seen["loss"] += 1
            return
        end.arrives_ms = max(end.arrives_ms, self.now_ms + rng.expovariate(1 / 4)) + 1e-6
        self._at(end.arrives_ms - self.now_ms, self._receive, end.far, raw)
        if rng.random() < 0.05:  # As from an old connection, long after its successor has spoken.
            self.seen["duplicate"] += 1
            self._at(rng.uniform(0, 200), self._receive, end.far, raw)

    def _receive(self, end, raw):
        node, sender = end.node, end.far.node.name
        if not node.alive or node.ends.get(sender) is not end:
            return
        frame = frames.unpack(raw)
        if isinstance(frame, frames.Status):
            end.channel.on_progress(frame.progress)
        elif (whole := end.channel.on_chunk(frame)) is not None:
            message, blobs, _ = unseal(whole)
            if node is self.coordinator:
                self._coordinate(sender, message, blobs)
            else:
                self._compute(node, self._handle, sender, message, blobs)
        self._pump(end)

    def _beat(self):
        for node in (self.coordinator, *self.members.values()):
            for end in node.ends.values():
                if node.alive and not end.channel.drained:
                    self._report(end)
        if self.round:
            self._send(self.coordinator, self.round.tick(self.now_ms))
        self._at(BEAT_MS, self._beat)

    # The processes around the machines.

    def _join(self, name):
        if name in self.helpers:
            install = partial(HelperWork, name, self._mishap, self._spoilt)
            node = Node(name, HelperMachine(install, explain, self.algorithm))
        else:
            node = Node(name, ClientMachine(partial(ClientWork, name, self._mishap), self.algorithm))
        for other in self.members.values():
            if (name in self.helpers) != (other.name in self.helpers):
                self._connect(node, other)
        self._connect(node, self.coordinator)
        self.members[name] = node

    def _lose(self, node):
        if self.members.get(node.name) is not node:
            return
        node.alive = False
        del self.members[node.name]
        self._ready.discard(node.name)
        for other in (self.coordinator, *self.members.values()):
            other.ends.pop(node.name, None)
        self._at(self.random.uniform(1, 600), self._join, node.name)
        if self.round:
            self._send(self.coordinator, self.round.lost(node.name, "gone", self.now_ms))

    def _coordinate(self, sender, message, blobs):
        if isinstance(message, m.Failed) and message.kind != "memory" and not message.client:
            self._lose(self.members[sender])
        elif self.round:
            self._send(self.coordinator, self.round.handle(sender, message, blobs, self.now_ms))

    def _compute(self, node, action, *arguments):
        node.busy_ms = max(node.busy_ms, self.now_ms) + self.random.uniform(0.1, 3)
        self._at(node.busy_ms - self.now_ms, self._guarded, node, action, arguments)

    def _guarded(self, node, action, arguments):
        try:
            if node.alive:
                action(node, *arguments)
        except (MemoryError, ArithmeticError) as error:
            failure = explain(error, node.machine.order.wave, "")
            node.machine.abandon()
            self._send(node, [Send(COORDINATOR, failure)])

    def _handle(self, node, sender, message, blobs):
        if node.name in self.helpers:
            self._send(node, node.machine.handle(sender, message, blobs, self.now_ms))
            self._compute(node, self._serve)
        else:
            node.machine.handle(sender, message, blobs)
            self._compute(node, self._operate)

    def _operate(self, node):
        if node.machine.can_run:
            self._send(node, node.machine.run())
            self._compute(node, self._operate)

    def _serve(self, node):
        choice = node.machine.next_task(self.now_ms)
        if isinstance(choice, Ready):
            self._send(node, node.machine.run(choice))
            self._compute(node, self._serve)
        elif choice is not None:
            self._at(choice, self._compute, node, self._serve)

    # The faults.

    def _strikes(self, kind, name):
        if hit := self.random.random() < self.mishaps:
            self.seen[kind] += 1
            self.suspects.add(name)
        return hit

    def _mishap(self, name):
        if self._strikes("exception", name):
            raise self.random.choice([MemoryError, ArithmeticError])

    def _spoilt(self, client):
        return self._strikes("bad update", client)

    def _check(self, update):
        return "spoilt" if self._spoilt(update.device) else None

    def _victim(self):
        node = self.random.choice(list(self.members.values()) or [Node("nobody")])
        self.suspects.add(node.name)
        return node

    def _crash(self):
        node = self._victim()
        node.alive = False
        self.seen["crash"] += 1
        self._at(self.random.uniform(0, DEAD_AFTER_MS), self._lose, node)

    def _stall(self):
        """Under a deadline, a task may well never end."""
        node = self._victim()
        node.busy_ms = max(node.busy_ms, self.now_ms) + (1e9 if self.deadline_ms else 2000)
        self.seen["stall"] += 1

    def _break(self):
        if ends := [end for node in self.members.values() for end in node.ends.values()]:
            end = self.random.choice(ends)
            until_ms = self.now_ms + self.random.uniform(0, DEAD_AFTER_MS)
            for side in self.random.choice([[end], [end.far], [end, end.far]]):
                side.down_until_ms = max(side.down_until_ms, until_ms)
            self.seen["reconnect"] += 1

    def _sever(self):
        """A client loses a helper for long, while both still hear the coordinator."""
        client, helper = self.random.choice(list(self.batches)), self.random.choice(self.helpers)
        if client in self.members and (end := self.members[client].ends.get(helper)):
            end.down_until_ms = end.far.down_until_ms = self.now_ms + 5 * DEAD_AFTER_MS
            self.seen["partition"] += 1
            self.suspects.add(helper)
            self._at(DEAD_AFTER_MS, self._unreachable, client, helper)
            self._at(5 * DEAD_AFTER_MS, self.unreachable.discard, (client, helper))

    def _unreachable(self, client, helper):
        self.unreachable.add((client, helper))
        if self.round:
            self._send(self.coordinator, self.round.link_down(client, helper, self.now_ms))
