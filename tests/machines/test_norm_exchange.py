"""Accumulation and clipping by norm between a client's machine and its helper's, in any order of arrival."""

import random
from collections import defaultdict, deque

import pytest

from splitrt._algorithm.dispatch import Dispatch
from splitrt._algorithm.operations import Algorithm
from splitrt._client.machine import ClientMachine
from splitrt._helper.machine import HelperMachine
from splitrt._transport import messages as m
from splitrt._transport.limits import WireError
from splitrt._types.micro_batches import WHOLE
from splitrt._types.spans import COORDINATOR
from tests.machines.simulation import placed, tell

BATCHES = {"a": 5, "b": 2}


class Work:
    """Stands in for either role's work, and notes the calls that matter."""

    def __init__(self):
        self.log = defaultdict(list)

    def __getattr__(self, name):
        return lambda *arguments, **options: ()


class ClientWork(Work):
    def t1(self, batch):
        return [(WHOLE, ())]

    def t3(self, batch, micro_batch, activations):
        return [(micro_batch, ())]

    def collect(self):
        return m.TrainedWeights(1), ()

    def outcome(self):
        return 0.0, 1

    def step(self, batch):
        self.log["steps"].append((batch, None))

    def step_clipped(self, batch, helper_squared_norm):
        self.log["steps"].append((batch, helper_squared_norm + batch))
        return helper_squared_norm + batch


class HelperWork(Work):
    def t2(self, client, batch, micro_batch, activations):
        self.log[client].append(batch)
        return [(micro_batch, ())]

    def t4(self, client, message, gradients, gives_norm):
        return [(message.micro_batch, ())]

    def squared_norm(self, client):
        return 100.0

    def step(self, client, batch, norm=None):
        self.log[client].append((batch, norm))

    def discard(self, client):
        self.log["discarded"].append(client)

    def collect(self, clients):
        copies = {client: list(self.log[client]) for client in clients if client not in self.log["discarded"]}
        return m.TrainedWeights(1), copies


class Fleet:
    """Each link keeps its own order, and a seed decides which link delivers next."""

    def __init__(self, algorithm, seed=0):
        self.random, self.links, self.reports = random.Random(seed), defaultdict(deque), []
        self.works = {name: ClientWork() for name in BATCHES}
        self.clients = {name: ClientMachine(lambda *_, work=work: work, algorithm) for name, work in self.works.items()}
        self.helper = HelperMachine(
            lambda *_: HelperWork(), lambda error, *whose: m.Failed("error", str(error), *whose), algorithm
        )
        placements = [placed(name, "h", batches) for name, batches in BATCHES.items()]
        self.links[COORDINATOR, "h"].append(m.Serve(1, 1, placements, Dispatch("release", {}), precise=False))
        for placement in placements:
            self.links[COORDINATOR, placement.client].append(m.Train(1, 1, placement, False, None))
        self.delivered, self.held = set(), lambda message: False

    def run(self):
        while ready := [link for link, queue in self.links.items() if queue and not self.held(queue[0])]:
            sender, receiver = self.random.choice(ready)
            message = self.links[sender, receiver].popleft()
            if receiver != "h":
                self.send(receiver, tell(self.clients[receiver], sender, message))
                continue
            self.send("h", self.helper.handle(sender, message, (), 0))
            while task := self.helper.next_task(0):
                self.send("h", self.helper.run(task))
        return self

    def send(self, sender, instructions):
        for to, message, blobs in instructions:
            if to != COORDINATOR:
                self.links[sender, to].append(message)
            elif sender == "h" and not isinstance(message, m.Installed):
                self.reports.append((message, blobs))
            elif isinstance(message, m.TrainedWeights):
                self.delivered.add(sender)
                if self.delivered == set(BATCHES):
                    self.links[COORDINATOR, "h"].append(m.Collect(1, list(BATCHES)))


@pytest.mark.parametrize("clips", [False, True])
def test_both_ends_step_after_the_same_batches_and_before_the_next_t2(clips):
    first, second, last = ((batch, 100.0 + batch if clips else None) for batch in (1, 3, 4))
    for seed in range(30):
        fleet = Fleet(Algorithm(2, clips), seed).run()

        assert fleet.works["a"].log["steps"] == [first, second, last]
        assert fleet.reports == [(m.TrainedWeights(1), {"a": [0, 1, first, 2, 3, second, 4, last], "b": [0, 1, first]})]


@pytest.fixture
def waiting():
    """The helper has been asked for its update, and the last norm of `a` is still under way."""
    fleet = Fleet(Algorithm(1, clips_norm=True))
    fleet.held = lambda message: isinstance(message, m.GradientNorm) and message.batch == 4
    fleet.run()
    assert (fleet.delivered, fleet.reports) == ({"a", "b"}, [])
    return fleet


def test_an_update_waits_for_the_last_norm(waiting):
    waiting.send("h", waiting.helper.link_down("b"))
    waiting.held = lambda message: False

    ((message, copies),) = waiting.run().reports
    assert (message.rejected, copies["a"][-1], copies["b"][-1]) == ({}, (4, 104.0), (1, 101.0))


def test_a_client_that_dies_before_its_last_norm_is_left_out_alone(waiting):
    waiting.send("h", waiting.helper.link_down("a"))

    ((message, copies),) = waiting.reports
    assert (list(message.rejected), list(copies)) == (["a"], ["b"])


def test_cancelling_a_client_ends_the_wait_for_its_norm(waiting):
    waiting.send("h", waiting.helper.handle(COORDINATOR, m.Cancel(1, "a"), (), 0))

    assert [list(copies) for _, copies in waiting.reports] == [["b"]]


def test_only_a_sound_norm_from_that_client_in_this_wave_counts(waiting):
    for sender, norm in (("b", m.GradientNorm(1, 4, 1.0)), ("a", m.GradientNorm(0, 4, 1.0))):
        assert not list(waiting.helper.handle(sender, norm, (), 0))
    waiting.send("h", waiting.helper.handle("a", m.GradientNorm(1, 4, -1.0), (), 0))

    (failure, _), (_, copies) = waiting.reports
    assert (failure.client, list(copies)) == ("a", ["b"])


def test_a_client_refuses_to_step_without_its_helpers_norm():
    client = ClientMachine(lambda *_: ClientWork(), Algorithm(1, clips_norm=True))
    tell(client, COORDINATOR, m.Train(1, 1, placed("a"), False, None))
    tell(client, "h", m.Activations(1, 0))

    with pytest.raises(WireError, match="without a norm"):
        tell(client, "h", m.Gradients(1, 0))
