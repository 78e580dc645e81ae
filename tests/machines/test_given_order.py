"""A given order on the real machines: the check passes exactly the orders that end, and those run to the letter."""

import itertools
import random
from collections import Counter, defaultdict, deque

import pytest

from splitrt._algorithm.dispatch import Dispatch
from splitrt._algorithm.operations import Algorithm
from splitrt._algorithm.order_check import check_orders
from splitrt._algorithm.plan import ClientPlan
from splitrt._client.machine import ClientMachine
from splitrt._coordinator.rounds.wave import RoundTerms, Wave
from splitrt._errors import InputError
from splitrt._helper.machine import HelperMachine
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.given import in_given_order
from splitrt._planning.round.simulation import Simulation as Simulator
from splitrt._transport import messages as m
from splitrt._types.micro_batches import MicroBatch
from splitrt._types.spans import COORDINATOR
from tests.machines import test_norm_exchange as fake
from tests.machines import test_simulation as faults
from tests.machines.simulation import Simulation, explain, placed, tell
from tests.planning.round.fleets import flat_fleet


class ClientWork(fake.ClientWork):
    def __init__(self, order, _):
        super().__init__()
        self.count = order.placement.micro_batches

    def t1(self, batch):
        return [(MicroBatch(number, self.count), ()) for number in range(self.count)]

    def t3(self, batch, micro_batch, activations):
        return self.t1(batch) if micro_batch.is_last else []


class HelperWork(fake.HelperWork):
    def collect(self, clients):
        return m.TrainedWeights(1), ()


def draw_order(draw, batches):
    """Of a batch or of the round. Half are sound by construction but for shared steps, and some have a swap."""
    counts = batches if draw.random() < 0.6 else dict.fromkeys(batches, 1)
    turns = [(batch, client) for client, count in counts.items() for batch in range(count) for _ in range(2)]
    draw.shuffle(turns)
    if draw.random() < 0.5:
        turns.sort(key=lambda turn: turn[0])
    tasks = {client: itertools.cycle(("t2", "t4")) for client in batches}
    order = [(client, next(tasks[client])) for _, client in turns]
    if draw.random() < 0.2:
        one, other = draw.sample(range(len(order)), 2)
        order[one], order[other] = order[other], order[one]
    return order


def spelt_out(order, batches):
    if len(order) > 2 * len(batches):
        return order
    return [
        (client, task) for batch in range(max(batches.values())) for client, task in order if batch < batches[client]
    ]


def passes(order, batches, algorithm, lockstep):
    try:
        check_orders({"h": order}, dict.fromkeys(batches, "h"), batches, algorithm, lockstep=lockstep)
    except InputError:
        return False
    return True


def play(draw, order, batches, algorithm, lockstep, victim=None):
    """Whether the wave ended, and the helper's tasks. Messages arrive in any order that their connections allow."""
    placements = [placed(name, batches=count, micro_batches=draw.randint(1, 3)) for name, count in batches.items()]
    terms = RoundTerms(1, lockstep, None, None, False, lambda _: None)
    wave = Wave(1, terms, placements, {"h": Dispatch("given", {}, lockstep=lockstep, given=order)})
    helper = HelperMachine(lambda *_: HelperWork(), explain, algorithm)
    clients = {name: ClientMachine(ClientWork, algorithm) for name in batches}
    links, ran, loss_at = defaultdict(deque), [], draw.randrange(8 * len(order))

    def post(sender, sends):
        for to, message, _ in sends:
            links[sender, to].append(message)
            if sender == "h" and to != COORDINATOR and message.micro_batch.is_last:
                ran.append((to, "t2" if isinstance(message, m.Activations) else "t4"))

    post(COORDINATOR, wave.start(0))
    for turn in itertools.count():
        if victim and turn == loss_at:
            del clients[victim]
            post(COORDINATOR, wave.lost(victim, "gone", 0))
        if not (busy := [link for link, waiting in links.items() if waiting]):
            return wave.done, ran
        sender, to = link = draw.choice(busy)
        message = links[link].popleft()
        if to == COORDINATOR:
            post(to, wave.handle(sender, message, (), 0))
        elif to == "h":
            post(to, helper.handle(sender, message, (), 0))
            while task := helper.next_task(0):
                post(to, helper.run(task))
        elif to in clients:
            post(to, tell(clients[to], sender, message))


def simulated(order, batches, algorithm, lockstep):
    fleet = flat_fleet(len(batches), pace="lockstep" if lockstep else "free")
    fleet.round.accumulate, fleet.round.clips_norm, fleet.round.shares_part2, fleet.round.stale, _ = algorithm
    for client in fleet.clients:
        client.batches = [(batches[client.name], 1.0)]
    costs, choices = Costs(fleet, {}), dict.fromkeys(batches, ClientPlan((1, 2), "h"))
    spans, _ = Simulator(costs, choices, in_given_order(costs, choices, {"h": order}).dispatch).timeline()
    return [(span.client, span.kind) for span in spans if span.kind in ("t2", "t4")]


def test_an_order_is_refused_exactly_if_the_machines_could_not_follow_it():
    seen = Counter()
    for seed in range(400):
        draw = random.Random(seed)
        batches = {f"c{index}": draw.randint(1, 4) for index in range(draw.randint(2, 3))}
        lockstep, clips, shares = (draw.random() < 0.4 for _ in range(3))
        algorithm = Algorithm(draw.randint(1, 2), clips, shares, int(not lockstep and draw.random() < 0.5))
        case = (order := draw_order(draw, batches)), batches, algorithm, lockstep
        wanted, is_sound = spelt_out(order, batches), passes(*case)

        assert (play(draw, *case) == (True, wanted)) == is_sound, seed
        seen[is_sound, lockstep, shares] += 1
        if is_sound:
            assert simulated(*case) == wanted, seed
            ended, ran = play(draw, *case, victim="c0")
            assert ended and [each for each in ran if each[0] != "c0"] == [each for each in wanted if each[0] != "c0"]
    assert len(seen) == 8 and min(seen.values()) >= 5, seen


class WithGivenOrders(Simulation):
    def __init__(self, seed):
        super().__init__(seed)
        self.has_more_steps = False  # A job cannot have both.

    def _dispatch(self, placements, helper):
        batches = {each.client: each.batches for each in placements if each.helper == helper}
        while not passes(order := draw_order(self.random, batches), batches, self.algorithm, self.lockstep):
            pass
        return Dispatch("given", {}, lockstep=self.lockstep, given=order)


def test_no_fault_hangs_a_given_order(monkeypatch):
    monkeypatch.setattr(faults, "Simulation", WithGivenOrders)
    seen = sum(map(faults.check, range(100)), Counter())
    assert min(seen[kind] for kind in ("crash", "stall", "partition", "exception", "redo")) >= 5, seen


@pytest.mark.parametrize(
    ("order", "options", "words"),
    [
        ("a2 b2 a4", {}, "lacks the T4 of b"),
        ("a2 a4 b2 b4 x2", {}, "has a task of x, but that is none of its clients"),
        ("a2 b4 a4 b2", {}, "deadlock: the T4 of b stands before its T2"),
        ("a2 a4 a2 a4 b2 b4", {}, r"has 2 T2\(s\) of a, for 3 batch"),
        ("a2 a2 a4 a4 a2 a4 b2 b4", {}, "deadlock: a further T2 of a stands before the T4"),
        ("a2 a4 a2 a4 a2 a4 b2 b4", {"lockstep": True}, "deadlock: batch 2 of a stands before the T2 of batch 0 of b"),
        ("a2 a4 b2 b4", {"algorithm": Algorithm(shares_part2=True)}, "deadlock: batch 0 of b waits for a step"),
    ],
)
def test_a_refusal_names_the_task_and_the_cause(order, options, words):
    tasks = [(word[0], f"t{word[1]}") for word in order.split()]
    with pytest.raises(InputError, match=f"the order of h .*{words}"):
        check_orders({"h": tasks}, {"a": "h", "b": "h"}, {"a": 3, "b": 1}, **options)
