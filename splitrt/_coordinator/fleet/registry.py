"""The devices in a run, and each one's way from joining to being ready: set-up, profile, introductions, link probes.

Events in, instructions out. Measurements that would disturb each other take turns. When all are done, the
`Surveyor` probes the links of the new clients together.

Where rounds sample their clients, a client is prepared only when it is first selected, and at most its link to the
coordinator is probed. Its links to the helpers are estimated from that, until rounds have measured them.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator

from splitrt._coordinator.fleet.admission import Joined
from splitrt._coordinator.fleet.member import Member
from splitrt._coordinator.fleet.surveyor import Surveyor
from splitrt._transport import messages as m
from splitrt._transport.instructions import Send
from splitrt._types.profiles import Link
from splitrt._types.spans import COORDINATOR

#: One core answers so many probes of this rate at once without slowing them.
_LANES, _LANE_MBIT = 4, 60.0


class Registry:
    """The state machine that takes each device from joining to being ready for a plan."""

    def __init__(
        self, setup: Callable[[Joined], m.Setup], measure: Callable[[Joined, int], m.Measure], *, sampled: bool = False
    ) -> None:
        self._setup, self._measure = setup, measure
        #: Rounds are for only some of the clients, so a client is not prepared until `want` names it.
        self.sampled = sampled
        self.members: dict[str, Member] = {}
        self.helpers: dict[str, Member] = {}
        self._by_key: dict[str, Member] = {}
        #: Those that are to be ready for the next round.
        self._wanted: dict[str, Member] = {}
        self._devices_on: Counter[str] = Counter()
        #: By host, the link to the coordinator that one of its devices has probed.
        self._host_links: dict[str, Link] = {}
        self._surveyor = Surveyor(self.members)
        #: Profiling starts once the first devices are all in, so that each knows who shares its machine.
        self.may_profile = False
        #: Links are probed only between rounds.
        self.may_probe = True
        self._start_traces: m.StartTraces | None = None

    def with_key(self, key: str) -> Member | None:
        return self._by_key.get(key)

    def device_keys(self) -> frozenset[str]:
        return frozenset(self._by_key)

    def present(self, role: str) -> list[Member]:
        return [member for member in self.members.values() if member.role == role]

    def hardware(self) -> dict[str, str]:
        return {name: member.measured.hardware for name, member in self.members.items() if member.measured}

    def ready(self, role: str) -> list[Member]:
        """Those that a plan can use, by name."""
        return [
            member
            for _, member in sorted(self._wanted.items())
            if member.role == role and member.measured and COORDINATOR in member.links and not member.behind
        ]

    def selectable(self) -> list[Member]:
        """The clients that a round can be meant for, by name."""
        if not self.sampled:
            return [client for client in self.ready("client") if not client.no_data]
        clients = sorted((each for each in self.present("client") if not each.no_data), key=lambda each: each.name)
        return [client for client in clients if client.described and not client.behind and not self._is_cut_off(client)]

    def linked(self) -> list[Member]:
        """The selectable clients that can reach a ready helper, as far as is known."""
        if self.sampled:
            return self.selectable()
        helpers = {helper.name for helper in self.ready("helper")}
        return [client for client in self.selectable() if helpers & client.links.keys()]

    def delays(self) -> dict[str, str]:
        """Who is holding up the next round, and with what."""
        awaited = (member for name, member in self.members.items() if name in self._wanted or not member.described)
        delays = {member.name: delay for member in awaited if (delay := member.delay())}
        return dict.fromkeys(sorted(self._surveyor.awaited), "looking for shared links") | delays

    def without_data(self) -> dict[str, str]:
        """The clients that cannot train for now, under `data.reload`, and why."""
        return {name: member.no_data for name, member in self.members.items() if member.no_data}

    def behind(self) -> set[str]:
        return {name for name, member in self.members.items() if member.behind}

    def set_aside(self, name: str) -> Iterator[Send]:
        if member := self.members.get(name):
            member.behind = True
            self._surveyor.go_on_without(name)  # It ends its burst before it answers the ping.
            yield Send(name, m.Ping(0, 0))

    def join(self, joined: Joined) -> Iterator[Send]:
        member = Member(joined, number=len(self.members), findings=self._surveyor.findings)
        self.members[joined.name] = self._by_key[joined.key] = member
        self._devices_on[member.machine] += 1
        if member.role == "helper":
            self.helpers[member.name] = member
        if member.role == "helper" or not self.sampled:
            self._wanted[member.name] = member
        if self._start_traces and member.follows_trace:
            yield Send(joined.name, self._start_traces)
        yield Send(joined.name, self._setup(joined))

    def start_traces(self, now_ms: float) -> Iterator[Send]:
        """A round begins. Emulated links follow their traces from the first one on."""
        if self._start_traces is None:
            self._start_traces = m.StartTraces(now_ms)
            yield from (Send(name, self._start_traces) for name, each in self.members.items() if each.follows_trace)

    def set_up_again(self) -> Iterator[Send]:
        """The job has changed, before any device was profiled."""
        for name, member in self.members.items():
            yield Send(name, self._setup(member.joined))

    def want(self, clients: Iterable[str]) -> Iterator[Send]:
        """These are the next round's clients."""
        if self.sampled:
            busy = {name: member for name, member in self._wanted.items() if member.measuring or member.probing}
            self._wanted = self.helpers | busy | {name: self.members[name] for name in clients}
            yield from self.advance()

    def recount(self, clients: Collection[str], order: m.Recount) -> Iterator[Send]:
        ready = {client.name for client in self.ready("client")}
        for name in sorted(self.members.keys() & clients):
            client = self.members[name]
            if (name in ready or client.no_data) and not (client.counting or client.behind):
                client.counting = True
                yield Send(name, order)

    def rest(self) -> Iterator[Send]:
        for name in self._wanted:
            yield Send(name, m.Rest())
        yield from self.advance()

    def remove(self, name: str) -> Iterator[Send]:
        gone = self.members.pop(name)
        del self._by_key[gone.key]
        self.helpers.pop(name, None)
        self._wanted.pop(name, None)
        self._devices_on[gone.machine] -= 1
        self._surveyor.remove(name)
        peers = self.members if gone.role == "helper" else self.helpers
        for other in peers.values():
            if name in other.reach or other.name in gone.reach:
                other.reach.pop(name, None)
                other.links.pop(name, None)
                yield Send(other.name, m.Forget(name))
        yield from self.advance()

    def handle(self, member: Member, message: m.Message) -> Iterator[Send]:
        match message:
            case m.Measured() if member.measuring:
                member.measuring, member.measured, member.budget_bytes = False, message, message.memory_bytes
            case m.Introduced(key=key) if (client := self.with_key(key)) and member.name in client.reach:
                yield Send(client.name, m.Introduce(member.name, member.key, member.joined.addresses))
            case m.Reachability(key=key) if (helper := self.with_key(key)) and helper.name in member.reach:
                member.reach[helper.name] = message.reachable
                if not message.reachable:
                    member.links.pop(helper.name, None)
            case m.Probed(peer=peer, link=link) if member.probing == peer:
                member.probing = None
                if link and peer in member.unprobed():
                    member.links[peer] = link
                    if peer == COORDINATOR and member.has_hosts_link:
                        self._host_links[member.host] = link
                elif member.reach.get(peer):  # It fell silent. The client says so when it hears it again.
                    member.reach[peer] = False
            case m.Timed() | m.BurstLost() if member.name in self._surveyor.awaited:
                self._surveyor.take(member.name, message)
                if isinstance(message, m.BurstLost) and member.reach.get(message.hub):
                    member.reach[message.hub] = False
                    member.links.pop(message.hub, None)
            case m.Pong():
                member.behind = False
        yield from self.advance()

    def advance(self) -> Iterator[Send]:
        if not self.may_profile:
            return
        yield from self._start_profiles()
        yield from self._introduce()
        if self.sampled:
            self._estimate_links()
        if self.may_probe and not self._surveyor.awaited:
            yield from self._start_probes()
        preparing = (each for each in self._wanted.values() if each.described and not each.behind and each.delay())
        if self.may_probe and not any(preparing):
            yield from self._surveyor.advance(self._wanted)
        else:
            self._surveyor.break_off()

    def _is_cut_off(self, client: Member) -> bool:
        """Whether each helper that it may use is gone, or known to be out of its reach."""
        return all(client.reach.get(helper) is False for helper in self.helpers if client.may_use(helper))

    def _start_profiles(self) -> Iterator[Send]:
        """Emulated devices go by CPU time, and can profile side by side. Any other needs its machine to itself."""
        busy = {member.machine: member.slowdown for member in self._wanted.values() if member.measuring}
        for member in self._wanted.values():
            due = member.described and not member.measuring and not member.measured
            if due and (member.machine not in busy or (member.slowdown and busy[member.machine])):
                member.measuring, busy[member.machine] = True, member.slowdown
                yield Send(member.name, self._measure(member.joined, self._devices_on[member.machine]))

    def _introduce(self) -> Iterator[Send]:
        helpers = [name for name, helper in self.helpers.items() if helper.measured]
        for client in self._measured_clients():
            for helper in helpers:
                if helper not in client.reach and client.may_use(helper):
                    client.reach[helper] = None
                    yield Send(helper, m.Introduce(client.name, client.key))

    def _measured_clients(self) -> list[Member]:
        return [member for member in self._wanted.values() if member.role == "client" and member.measured]

    def _estimate_links(self) -> None:
        for client in self._measured_clients():
            if client.has_hosts_link and client.host in self._host_links:
                client.links.setdefault(COORDINATOR, self._host_links[client.host])
            if (own := client.links.get(COORDINATOR)) is None:
                continue
            for helper in client.unprobed():
                if far := self.helpers[helper].links.get(COORDINATOR):
                    up_mbit, down_mbit = min(own.up_mbit, far.down_mbit), min(own.down_mbit, far.up_mbit)
                    client.links[helper] = Link(up_mbit, down_mbit, max(own.latency_ms, far.latency_ms))

    def _start_probes(self) -> Iterator[Send]:
        members = self._wanted.values()
        profiling = {member.machine for member in members if member.measuring}
        behind = {member.name for member in members if member.behind}
        busy = {need for member in members if member.probing for need in self._needs(member, member.probing)}
        free = [each for each in members if each.measured and not each.behind and each.machine not in profiling]
        due = [(member, peer) for member in free for peer in member.unprobed() if peer not in behind]
        # The path to the coordinator is probed while the network is quiet, so that one of each device's rates is true.
        on_air = [member for member in members if member.probing and member.may_share]
        for member, peer in sorted(due, key=lambda probe: probe[1] != COORDINATOR):
            needs = self._needs(member, peer)
            is_estimated = self.sampled and peer != COORDINATOR
            must_wait = member.may_share and on_air and COORDINATOR in (peer, on_air[0].probing)
            if not (is_estimated or must_wait or busy & needs):
                member.probing = peer
                busy |= needs
                on_air += [member] if member.may_share else []
                yield Send(member.name, m.Probe(peer))
        for member in on_air if len(on_air) > 1 else ():
            member.crowded.add(str(member.probing))

    def _needs(self, member: Member, peer: str) -> set[tuple[str, str, int]]:
        """A probe needs both ends to itself; and the machine too, unless emulation keeps its rate low.

        Over loopback, such a slow one takes only a lane of a peer that has no limit of its own.
        """
        helper = self.helpers.get(peer)
        is_slow = (member.joined.device.link_mbit or math.inf) <= _LANE_MBIT and not member.may_share
        has_lanes = helper is None or not (helper.may_share or helper.has_emulated_link)
        lanes = [member.number % _LANES] if is_slow and has_lanes else range(_LANES)
        needs = {("device", member.name, lane) for lane in range(_LANES)} | {("device", peer, lane) for lane in lanes}
        return needs if member.has_emulated_link else needs | {("machine", member.machine, 0)}
