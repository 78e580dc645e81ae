"""The devices in a run, and each one's way from joining to being ready: set-up, profile, introductions, link probes.

Events in, instructions out. Measurements that would disturb each other take turns.

Where rounds sample their clients, a client is prepared only when it is first selected, and at most its link to the
coordinator is probed. Its links to the helpers are estimated from that, until rounds have measured them.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Literal

from msgspec.structs import asdict, replace

from splitrt._coordinator.fleet.admission import Joined
from splitrt._transport import messages as m
from splitrt._transport.instructions import Send
from splitrt._types.profiles import Link
from splitrt._types.spans import COORDINATOR


@dataclass
class Member:
    """A device in the run, and what is known of it so far."""

    joined: Joined
    described: m.Described | None = None
    measuring: bool = False
    measured: m.Measured | None = None
    #: Whether a client hears each helper that it was introduced to; None until that is known.
    reach: dict[str, bool | None] = field(default_factory=dict)
    #: The probed paths, the one to the coordinator among them.
    links: dict[str, Link] = field(default_factory=dict)
    #: The peer whose link it is probing now.
    probing: str | None = None
    #: Its memory for planning: what it reported, or less once it has run out.
    budget_bytes: float = 0.0
    #: The frozen weights that it holds.
    frozen: set[str] = field(default_factory=set)
    #: It is still busy with an earlier round, and gets no orders until it answers a ping.
    behind: bool = False
    #: It has been asked for the length of its data, and has yet to answer.
    counting: bool = False

    @property
    def name(self) -> str:
        return self.joined.name

    @property
    def role(self) -> Literal["client", "helper"]:
        return self.joined.role

    @property
    def key(self) -> str:
        return self.joined.key

    @property
    def machine(self) -> str:
        return self.joined.machine

    @property
    def slowdown(self) -> float | None:
        return self.joined.device.slowdown

    @property
    def has_emulated_link(self) -> bool:
        return bool(self.joined.device.link_mbit)

    @property
    def dataset(self) -> m.DataSummary:
        assert self.described and self.described.dataset
        return self.described.dataset

    def take_count(self, count: m.Recounted) -> None:
        """Its summary stays the same object unless a length has changed."""
        assert self.described
        self.counting, before = False, self.dataset
        stats = before.stats and replace(before.stats, samples=count.samples)
        now = replace(before, stats=stats, **asdict(count))
        if (now.samples, now.batches, now.held_out_batches) != (
            before.samples,
            before.batches,
            before.held_out_batches,
        ):
            self.described = replace(self.described, dataset=now)

    def may_use(self, helper: str) -> bool:
        allowed = getattr(self.joined.device, "helpers", None)
        return allowed is None or helper in allowed

    def unprobed(self) -> list[str]:
        peers = [COORDINATOR, *(helper for helper, heard in self.reach.items() if heard)]
        return [peer for peer in peers if peer not in self.links]

    def delay(self) -> str | None:
        """What it has yet to do before a round can count on it."""
        if self.described is None:
            return "loading its data" if self.role == "client" else "connecting"
        if self.measured is None:
            return "profiling" if self.measuring else "waiting to profile"
        if unknown := [helper for helper, heard in self.reach.items() if heard is None]:
            return f"dialling {', '.join(unknown)}"
        return "measuring its links" if self.unprobed() else None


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
        #: By machine, the link to the coordinator that one of its devices has probed.
        self._machine_links: dict[str, Link] = {}
        #: Profiling starts once the first devices are all in, so that each knows who shares its machine.
        self.may_profile = False
        #: Links are probed only between rounds.
        self.may_probe = True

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
            return self.ready("client")
        clients = sorted(self.present("client"), key=lambda client: client.name)
        return [client for client in clients if client.described and not client.behind and not self._is_cut_off(client)]

    def linked(self) -> list[Member]:
        """The selectable clients that can reach a ready helper, as far as is known."""
        if self.sampled:
            return self.selectable()
        helpers = {helper.name for helper in self.ready("helper")}
        return [client for client in self.ready("client") if helpers & client.links.keys()]

    def delays(self) -> dict[str, str]:
        """Who is holding up the next round, and with what."""
        awaited = (member for name, member in self.members.items() if name in self._wanted or not member.described)
        return {member.name: delay for member in awaited if (delay := member.delay())}

    def behind(self) -> set[str]:
        return {name for name, member in self.members.items() if member.behind}

    def set_aside(self, name: str) -> Iterator[Send]:
        if member := self.members.get(name):
            member.behind = True
            yield Send(name, m.Ping(0, 0))

    def join(self, joined: Joined) -> Iterator[Send]:
        member = self.members[joined.name] = self._by_key[joined.key] = Member(joined)
        self._devices_on[member.machine] += 1
        if member.role == "helper":
            self.helpers[member.name] = member
        if member.role == "helper" or not self.sampled:
            self._wanted[member.name] = member
        yield Send(joined.name, self._setup(joined))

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

    def recount(self, clients: Collection[str], classes: list[str] | None) -> Iterator[Send]:
        for client in self.ready("client"):
            if client.name in clients:
                client.counting = True
                yield Send(client.name, m.Recount(classes))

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
                    if peer == COORDINATOR and not member.has_emulated_link:
                        self._machine_links[member.machine] = link
                elif member.reach.get(peer):  # It fell silent. The client says so when it hears it again.
                    member.reach[peer] = False
            case m.Recounted() if member.counting:
                member.take_count(message)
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
        if self.may_probe:
            yield from self._start_probes()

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
            if not client.has_emulated_link and client.machine in self._machine_links:
                client.links.setdefault(COORDINATOR, self._machine_links[client.machine])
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
        for member in members:
            if not member.measured or member.behind or member.machine in profiling:
                continue
            for peer in member.unprobed():
                needs = self._needs(member, peer)
                is_estimated = self.sampled and peer != COORDINATOR
                if not is_estimated and peer not in behind and not busy & needs:
                    member.probing = peer
                    busy |= needs
                    yield Send(member.name, m.Probe(peer))

    def _needs(self, member: Member, peer: str) -> set[tuple[str, str]]:
        """A probe needs both ends to itself; and the machine too, unless emulation keeps its rate low."""
        needs = {("device", member.name), ("device", peer)}
        return needs if member.has_emulated_link else needs | {("machine", member.machine)}
