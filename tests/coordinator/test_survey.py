"""Finding shared media, on a network of fluid flows that shares no code with splitrt."""

import math
import random
from collections import deque
from dataclasses import dataclass, field

import pytest

from splitrt._coordinator.fleet.admission import Joined
from splitrt._coordinator.fleet.registry import Registry
from splitrt._coordinator.plans import fleet_profile
from splitrt._job.settings import ClientSettings, HelperSettings, NetworkSettings
from splitrt._transport import messages as m
from splitrt._types.profiles import DeviceTimes, Link


@dataclass
class Pipe:
    """A bottleneck that all traffic between these devices and the others crosses."""

    inside: list[str]
    up_mbit: float
    down_mbit: float | None = None
    half_duplex: bool = False

    def crossed(self, sender, receiver):
        """The queue that a flow stands in, with its rate."""
        if (sender in self.inside) == (receiver in self.inside):
            return {}
        is_up = sender in self.inside
        return {(id(self), is_up or self.half_duplex): self.up_mbit if is_up else self.down_mbit or self.up_mbit}


@dataclass
class World:
    pipes: list[Pipe]
    seed: int = 0
    sampled: bool = False
    #: Clients wait so long for a core in each burst.
    busy_ms: float = 0
    #: A flow takes all that it can before the next gets any, as BBR's do on a short path.
    greedy: bool = False
    bursts: int = 0
    elapsed_ms: float = 0
    #: Called with the number of each burst, before it is answered.
    meanwhile: object = lambda number: ()
    hosts: dict = field(default_factory=dict)

    def __post_init__(self):
        self.random = random.Random(self.seed)
        self.registry = Registry(lambda _: None, lambda *_: m.Measure(None, [], False, [], 1), sampled=self.sampled)
        self.registry.may_profile = True

    def join(self, *names, network=None):
        for name in names:
            role = "helper" if name[0] == "h" else "client"
            device = HelperSettings(name=name) if role == "helper" else ClientSettings(name=name, network=network)
            list(self.registry.join(Joined(name, role, name, name, [], device, host=self.hosts.get(name, name))))
            self.registry.members[name].described = m.Described()
        return self.play(self.registry.advance())

    def ends_ms(self, flows):
        """When each (sender, receiver, bytes) is through. Unless flows are greedy, sharing is max-min fair."""
        queues = {flow: {flow: 2000.0} for flow in self.random.sample(flows, len(flows)) if flow[2]}
        for flow, own in queues.items():
            for pipe in self.pipes:
                own |= pipe.crossed(*flow[:2])
        left, ends, now_ms = {flow: flow[2] for flow in queues}, dict.fromkeys(flows, 0.0), 0.0
        while left:
            rates = {}
            while unset := [flow for flow in left if flow not in rates]:
                unset = unset[:1] if self.greedy else unset
                shares = {
                    queue: (mbit - sum(rate for each, rate in rates.items() if queue in queues[each]))
                    / sum(queue in queues[each] for each in unset)
                    for queue, mbit in {key: mbit for flow in unset for key, mbit in queues[flow].items()}.items()
                }
                tightest = min(shares, key=shares.get)
                rates |= {flow: shares[tightest] for flow in unset if tightest in queues[flow]}
            step_ms = min(left[flow] / 125 / rates[flow] for flow in left if rates[flow] > 1e-9)
            now_ms += step_ms
            ends |= dict.fromkeys(left, now_ms)
            left = {flow: rest for flow in left if (rest := left[flow] - step_ms * 125 * rates[flow]) > 1e-3}
        return ends

    def play(self, instructions):
        """Answer all orders that are out at one time together, as devices would."""
        queue = deque(instructions)
        while queue:
            orders, queue = [each[:2] for each in queue if each.to in self.registry.members], deque()
            pairs = [(name, order.peer) for name, order in orders if isinstance(order, m.Probe)]
            ups, downs = (self.ends_ms([(*pair[::step], 125e3) for pair in pairs]) for step in (1, -1))
            bursts = [(name, order) for name, order in orders if isinstance(order, m.Burst)]
            flows = {
                name: [(name, each.hub, each.up_bytes), (each.hub, name, each.down_bytes)] for name, each in bursts
            }
            ends = self.ends_ms([flow for own in flows.values() for flow in own])
            if bursts:
                self.bursts, self.elapsed_ms = self.bursts + 1, self.elapsed_ms + max(ends.values())
                queue += self.meanwhile(self.bursts)
            for name, order in orders:
                match order:
                    case m.Measure():
                        reply = m.Measured(DeviceTimes(forward_ms=[], backward_ms=[], update_ms=[]), {}, 1, "")
                    case m.Introduce():
                        reply = m.Introduced(order.key) if name[0] == "h" else m.Reachability(order.key, True)
                    case m.Probe(peer=peer):
                        reply = m.Probed(peer, Link(1e3 / ups[name, peer, 125e3], 1e3 / downs[peer, name, 125e3]))
                    case m.Burst():
                        took_ms = max(map(ends.get, flows[name])) * self.random.uniform(0.98, 1.05)
                        reply = m.Timed(0, took_ms + self.busy_ms, self.busy_ms)
                    case _:
                        continue
                if name in self.registry.members:
                    queue += self.registry.handle(self.registry.members[name], reply)
        assert not self.registry.delays()
        return self

    def media(self):
        clients = self.registry.ready("client")
        return fleet_profile._media(clients[0].findings, {client.name for client in clients})

    def groups(self):
        return sorted(medium.clients for medium in self.media())

    def helper_mbit(self, name):
        profile = fleet_profile._helper(self.registry.members[name], self.registry.ready("client"))
        return profile.up_mbit, profile.down_mbit


def clients(count):
    return [f"c{number:02}" for number in range(count)]


def own_links(names, mbit):
    return [Pipe([name], mbit) for name in names]


def about(*rates):
    return pytest.approx(rates, rel=0.06)


@pytest.mark.parametrize("count", [2, 6, 12])
@pytest.mark.parametrize("half_duplex", [False, True])
def test_clients_behind_one_queue_are_found_with_its_rates(count, half_duplex):
    names, down_mbit = clients(count), 16 if half_duplex else 48
    world = World([Pipe(names, 16, down_mbit, half_duplex)]).join("h0", "h1", *names)
    (medium,) = world.media()
    assert (medium.clients, medium.half_duplex) == (names, half_duplex)
    assert (medium.up_mbit, medium.down_mbit) == about(16, down_mbit)
    # The probes of paths to different helpers ran side by side, and had half of the medium each.
    members = world.registry.members
    assert [fleet_profile._path(members[name], members["h1"]).up_mbit for name in names] == about(*[16] * count)
    assert world.bursts <= 14


@pytest.mark.parametrize("greedy", [False, True])
def test_a_medium_that_only_many_slow_clients_fill_is_found_in_the_direction_that_it_limits(greedy):
    names = clients(12)
    (medium,) = World([Pipe(names, 40, 500), *own_links(names, 10)], greedy=greedy).join("h", *names).media()
    assert len(medium.clients) >= 12 - greedy and (medium.down_mbit, medium.half_duplex) == (None, False)
    assert medium.up_mbit == pytest.approx(40, rel=0.15 if greedy else 0.06)


@pytest.mark.parametrize("seed", range(24))
def test_drawn_groups_are_told_from_each_other_and_from_private_links_at_a_linear_cost(seed):
    draw, names = random.Random(seed), clients(16)
    pipes, rest = [], draw.sample(names, len(names))
    for _ in range(draw.randint(2, 4)):
        size = draw.randint(2, 4)
        pipes, rest = [*pipes, Pipe(sorted(rest[:size]), draw.choice([4, 16, 16, 50]))], rest[size:]
    world = World([*pipes, *(Pipe([name], draw.choice([2, 16, 90])) for name in rest)], seed)
    world.greedy = seed % 2
    world.join("h", *names)
    assert world.groups() == sorted(pipe.inside for pipe in pipes)
    rates = {medium.clients[0]: medium.up_mbit for medium in world.media()}
    assert [rates[pipe.inside[0]] for pipe in pipes] == about(*(pipe.up_mbit for pipe in pipes))
    assert world.bursts <= 3 * len(names) + 14 * len(pipes)


@pytest.mark.parametrize("busy_ms", [0, 400])
def test_private_links_take_one_turn_each_way_and_a_busy_processor_is_no_medium(busy_ms):
    world = World(own_links(clients(12), 16), busy_ms=busy_ms).join("h", *clients(12))
    assert (world.media(), world.elapsed_ms) == ([], pytest.approx(200))


def test_links_that_have_all_slowed_down_since_their_probes_are_no_medium():
    def slow_down(_):
        for pipe in world.pipes:
            pipe.up_mbit = 5
        return ()

    world = World(own_links(clients(6), 16), meanwhile=slow_down)
    assert world.join("h", *clients(6)).media() == []


def test_fast_links_get_no_load_and_the_coordinators_own_host_no_burst():
    assert World([]).join("h", *clients(6)).elapsed_ms == 0
    names = ["h", *clients(6)]
    assert World(own_links(names, 16), hosts=dict.fromkeys(names, "")).join(*names).bursts == 0


@pytest.mark.parametrize("hubs", [["h"], ["coordinator"], ["h", "coordinator"]])
def test_the_own_link_of_a_helper_or_of_the_coordinator_is_no_medium(hubs):
    assert World([*own_links(hubs, 16), *own_links(clients(6), 10)]).join("h", *clients(6)).media() == []


def test_a_helpers_link_is_what_its_clients_together_show_and_not_its_fastest_path():
    world = World([Pipe(["h"], 60, 45), Pipe(["coordinator"], 8), *own_links(clients(12), 10)])
    assert (world.join("h", *clients(12)).helper_mbit("h"), world.media()) == (about(60, 45), [])


def test_the_link_of_a_server_that_holds_the_coordinator_and_one_of_two_helpers_is_no_medium():
    world = World([Pipe(["coordinator", "h0"], 20), *own_links(clients(6), 10)], hosts={"h0": ""})
    assert (world.join("h0", "h1", *clients(6)).helper_mbit("h0"), world.media()) == (about(20, 20), [])


@pytest.mark.parametrize("greedy", [False, True])
@pytest.mark.parametrize("others", [1, 2])
def test_a_few_clients_beside_a_long_queue_are_not_taken_to_stand_in_it(others, greedy):
    groups = [clients(12 + others)[:12], clients(12 + others)[12:]]
    world = World([Pipe(group, 16) for group in groups], greedy=greedy).join("h", *clients(12 + others))
    assert world.groups() == groups[:others]


@pytest.mark.parametrize("seed", range(6))
def test_latecomers_join_their_medium_or_make_one_with_a_client_that_was_alone(seed):
    world = World([Pipe(["a", "b", "c"], 16), Pipe(["d", "e"], 30), Pipe(["f"], 16)], seed, greedy=seed > 0)
    world.join("h", "a", "b", "d")
    (before,) = world.media()
    assert world.join("c").join("f", "e").groups() == [["a", "b", "c"], ["d", "e"]]
    assert (world.media()[0].name, world.media()[0].up_mbit) == (before.name, before.up_mbit)


@pytest.mark.parametrize("greedy", [False, True])
def test_a_rate_that_has_fallen_is_not_blamed_on_a_latecomer(greedy):
    world = World([Pipe(["a", "b", "c"], 18), Pipe(["d"], 18)], greedy=greedy).join("h", "a", "b")
    world.pipes[0].up_mbit = 6
    assert world.join("d", "c").groups() == [["a", "b", "c"]]
    assert (world.media()[0].up_mbit,) == about(18)


@pytest.mark.parametrize("victim", ["c00", "c03", "h1"])
def test_a_device_may_die_in_any_burst(victim):
    names = clients(6)
    groups = [names[:3], names[3:]]
    for fatal in range(1, 24, 2):
        world = World([Pipe(group, 16) for group in groups])
        world.meanwhile = lambda number, w=world, fatal=fatal: w.registry.remove(victim) if number == fatal else ()
        world.join("h0", "h1", *names)
        assert world.groups() == [[name for name in group if name in world.registry.members] for group in groups]
        assert all(medium.up_mbit and medium.down_mbit for medium in world.media())


def test_a_round_breaks_the_survey_off_and_it_is_made_up_for():
    def begin_round(number):
        world.registry.may_probe = number != 2
        return ()

    world = World([Pipe(clients(4), 16)], meanwhile=begin_round)
    assert (world.join("h", *clients(4)).bursts, world.media()) == (2, [])
    world.registry.may_probe = True
    assert world.play(world.registry.rest()).groups() == [clients(4)]


def test_a_client_that_is_set_aside_in_a_burst_keeps_no_latecomer_waiting():
    world = World([Pipe(["a", "b", "c", "d", "e"], 16)]).join("h", "a", "b", "c")
    registry = world.registry
    answer = registry.handle
    registry.handle = lambda member, message: () if member.name == "a" else answer(member, message)
    world.meanwhile = lambda _: () if registry.behind() else registry.set_aside("a")
    world.join("d").join("e")
    assert world.groups() == [["b", "c", "d", "e"]]
    registry.handle = answer
    for late in (m.Timed(0, 9e4, 0), m.Pong(0)):
        world.play(answer(registry.members["a"], late))
    assert world.groups() == [["a", "b", "c", "d", "e"]]


def test_sampled_clients_are_surveyed_when_they_are_first_selected():
    names = clients(40)
    world = World([Pipe(names[::2], 16), Pipe(names[1::2], 24)], sampled=True).join("h", *names)
    assert world.bursts == 0
    for sample in (names[:2], names[2:6], names[:4]):
        before = world.bursts
        world.play(world.registry.want(sample))
    assert (world.groups(), world.bursts) == ([["c00", "c02"], ["c01", "c03"]], before)


def test_a_declared_network_keeps_its_name_and_members_and_gets_its_rates_measured():
    world = World([Pipe(["a", "b"], 10, 30)]).join("h")
    (medium,) = world.join("a", "b", network=NetworkSettings(name="wifi", half_duplex=True)).media()
    assert (medium.name, medium.clients, medium.half_duplex) == ("wifi", ["a", "b"], True)
    assert (medium.up_mbit, medium.down_mbit) == about(10, 30)


def test_the_settings_of_an_emulated_network_are_not_believed():
    told = NetworkSettings(name="wifi", link_mbit=math.pi, half_duplex=True)
    (medium,) = World([Pipe(["a", "b"], 10)]).join("h").join("a", "b", network=told).media()
    assert ((medium.up_mbit,), medium.half_duplex) == (about(10), False)
