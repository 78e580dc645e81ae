"""What the registry asks of a large fleet whose rounds sample their clients."""

from collections import Counter, deque

import pytest

from splitrt._coordinator.fleet.admission import Joined
from splitrt._coordinator.fleet.registry import Registry
from splitrt._job.settings import DeviceSettings
from splitrt._transport import messages as m
from splitrt._types.profiles import Link


def answer_all(registry, instructions):
    """Play every device. Returns how many orders of each kind they got."""
    queue, counts = deque(instructions), Counter()
    while queue:
        name, order, _ = queue.popleft()
        member = registry.members[name]
        counts[type(order).__name__] += 1
        match order:
            case m.Measure():
                reply = m.Measured(None, {}, 1, "a board")
            case m.Probe():
                reply = m.Probed(order.peer, Link(50, 60) if member.role == "helper" else Link(10, 80))
            case m.Burst():
                reply = m.Timed(0, 100, 0)
            case m.Introduce():
                reply = m.Introduced(order.key) if member.role == "helper" else m.Reachability(order.key, True)
        queue += registry.handle(member, reply)
    return counts


@pytest.mark.parametrize(("one_machine", "probes"), [(False, 3), (True, 0)])
def test_only_a_rounds_new_clients_are_profiled_introduced_and_probed(one_machine, probes):
    registry = Registry(lambda joined: None, lambda *_: m.Measure(None, [], False, [], 1), sampled=True)
    for name in ("h0", "h1", *(f"c{index}" for index in range(256))):
        role = "helper" if name[0] == "h" else "client"
        machine, host = ("pc", "") if one_machine else (name, name)
        list(registry.join(Joined(name, role, name, machine, [], DeviceSettings(name=name), host=host)))
        registry.members[name].described = m.Described()
    registry.may_profile = True

    assert answer_all(registry, registry.advance()) == {"Measure": 2, "Probe": 2}
    assert len(registry.selectable()) == 256 and not registry.delays()
    orders = answer_all(registry, registry.want(["c1", "c2", "c3"]))
    assert bool(orders.pop("Burst", 0)) != one_machine and orders == Counter(Measure=3, Introduce=12, Probe=probes)
    assert answer_all(registry, registry.want(["c2", "c3", "c4"]))["Measure"] == 1
    assert [client.name for client in registry.ready("client")] == ["c2", "c3", "c4"] and not registry.delays()
    assert registry.members["c4"].links["h1"] == (Link(50, 50) if one_machine else Link(10, 50))


@pytest.mark.parametrize(
    ("host", "link_mbit", "at_once"), [("", 40, 4), ("", 1000, 1), ("", None, 1), ("elsewhere", 40, 1)]
)
def test_only_slow_emulated_links_on_loopback_are_probed_at_once(host, link_mbit, at_once):
    registry = Registry(lambda joined: None, lambda *_: None)
    for name in (f"c{index}" for index in range(6)):
        device = DeviceSettings(name=name, link_mbit=link_mbit)
        list(registry.join(Joined(name, "client", name, host + name, [], device, host=host and name)))
        registry.members[name].described = m.Described()
        registry.members[name].measured = m.Measured(None, {}, 1, "a board")
    registry.may_profile = True
    assert [type(order.message) for order in registry.advance()] == [m.Probe] * at_once
