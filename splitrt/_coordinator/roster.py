"""The devices in a run, and each one's way from joining to being ready: set-up, profile, introductions, link probes.

Events in, instructions out. Measurements that would disturb each other take turns.
"""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from splitrt._coordinator.gate import Joined
from splitrt._transport import messages as m
from splitrt._transport.instructions import Send
from splitrt._types.profiles import Link
from splitrt._types.spans import COORDINATOR


@dataclass
class Member:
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

    @property
    def name(self) -> str:
        return self.joined.name

    @property
    def dataset(self) -> m.DataSummary:
        assert self.described and self.described.dataset
        return self.described.dataset

    def unprobed(self) -> list[str]:
        peers = [COORDINATOR, *(helper for helper, heard in self.reach.items() if heard)]
        return [peer for peer in peers if peer not in self.links]

    def delay(self) -> str | None:
        """What it has yet to do before a round can count on it."""
        if self.described is None:
            return "loading its data" if self.joined.role == "client" else "connecting"
        if self.measured is None:
            return "profiling" if self.measuring else "waiting to profile"
        if unknown := [helper for helper, heard in self.reach.items() if heard is None]:
            return f"dialling {', '.join(unknown)}"
        return "measuring its links" if self.unprobed() else None


class Roster:
    def __init__(self, setup: Callable[[Joined], m.Setup], measure: Callable[[Joined, int], m.Measure]) -> None:
        self._setup, self._measure = setup, measure
        self.members: dict[str, Member] = {}
        #: Profiling starts once the first devices are all in, so that each knows who shares its machine.
        self.may_profile = False
        #: Links are probed only between rounds.
        self.may_probe = True

    def ready(self, role: str) -> list[Member]:
        """Those that a plan can use, by name."""
        return [
            member
            for _, member in sorted(self.members.items())
            if member.joined.role == role and member.measured and COORDINATOR in member.links and not member.behind
        ]

    def linked(self) -> list[Member]:
        """The ready clients that can reach a ready helper."""
        helpers = {helper.name for helper in self.ready("helper")}
        return [client for client in self.ready("client") if helpers & client.links.keys()]

    def set_aside(self, name: str) -> Iterator[Send]:
        if member := self.members.get(name):
            member.behind = True
            yield Send(name, m.Ping(0, 0))

    def delays(self) -> dict[str, str]:
        return {name: delay for name, member in self.members.items() if (delay := member.delay())}

    def join(self, joined: Joined) -> Iterator[Send]:
        self.members[joined.name] = Member(joined)
        yield Send(joined.name, self._setup(joined))

    def remove(self, name: str) -> Iterator[Send]:
        gone = self.members.pop(name)
        for other in self.members.values():
            if name in other.reach or other.name in gone.reach:
                other.reach.pop(name, None)
                other.links.pop(name, None)
                yield Send(other.name, m.Forget(name))
        yield from self.advance()

    def handle(self, member: Member, message: m.Message) -> Iterator[Send]:
        match message:
            case m.Measured() if member.measuring:
                member.measuring, member.measured, member.budget_bytes = False, message, message.memory_bytes
            case m.Introduced(key=key) if (client := self._by_key(key)) and member.name in client.reach:
                yield Send(client.name, m.Introduce(member.name, member.joined.key, member.joined.addresses))
            case m.Reachability(key=key) if (helper := self._by_key(key)) and helper.name in member.reach:
                member.reach[helper.name] = message.reachable
                if not message.reachable:
                    member.links.pop(helper.name, None)
            case m.Probed(peer=peer, link=link) if member.probing == peer:
                member.probing = None
                if link and peer in member.unprobed():
                    member.links[peer] = link
                elif member.reach.get(peer):  # It fell silent. The client says so when it hears it again.
                    member.reach[peer] = False
            case m.Pong():
                member.behind = False
        yield from self.advance()

    def advance(self) -> Iterator[Send]:
        if self.may_profile:
            yield from self._start_profiles()
            yield from self._introduce()
        if self.may_probe:
            yield from self._start_probes()

    def _by_key(self, key: str) -> Member | None:
        return next((member for member in self.members.values() if member.joined.key == key), None)

    def _start_profiles(self) -> Iterator[Send]:
        """Emulated devices go by CPU time, and can profile side by side. Any other needs its machine to itself."""
        neighbours = Counter(member.joined.machine for member in self.members.values())
        busy = {each.joined.machine: each.joined.device.slowdown for each in self.members.values() if each.measuring}
        for member in self.members.values():
            machine, slowdown = member.joined.machine, member.joined.device.slowdown
            due = member.described and not member.measuring and not member.measured
            if due and (machine not in busy or (slowdown and busy[machine])):
                member.measuring, busy[machine] = True, slowdown
                yield Send(member.name, self._measure(member.joined, neighbours[machine]))

    def _introduce(self) -> Iterator[Send]:
        measured = [member for member in self.members.values() if member.measured]
        helpers = [member.name for member in measured if member.joined.role == "helper"]
        for client in (member for member in measured if member.joined.role == "client"):
            allowed = getattr(client.joined.device, "helpers", None)
            for helper in helpers:
                if helper not in client.reach and (allowed is None or helper in allowed):
                    client.reach[helper] = None
                    yield Send(helper, m.Introduce(client.name, client.joined.key))

    def _start_probes(self) -> Iterator[Send]:
        members = self.members.values()
        profiling = {member.joined.machine for member in members if member.measuring}
        behind = {member.name for member in members if member.behind}
        busy = {need for member in members if member.probing for need in self._needs(member, member.probing)}
        for member in members:
            if member.measured and not member.behind and member.joined.machine not in profiling:
                for peer in member.unprobed():
                    if peer not in behind and not busy & (needs := self._needs(member, peer)):
                        member.probing = peer
                        busy |= needs
                        yield Send(member.name, m.Probe(peer))

    def _needs(self, member: Member, peer: str) -> set[tuple[str, str]]:
        """A probe needs both ends to itself; and the machine too, unless emulation keeps its rate low."""
        needs = {("device", member.name), ("device", peer)}
        return needs if member.joined.device.link_mbit else needs | {("machine", member.joined.machine)}
