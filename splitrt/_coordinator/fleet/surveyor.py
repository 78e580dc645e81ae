"""Running the survey of shared media on the fleet: who takes part, its bursts in turn, and breaking it off."""

import math
from collections.abc import Iterator, Mapping

from splitrt._coordinator.fleet.member import Member
from splitrt._coordinator.fleet.survey import WAYS, Bursts, Findings, Survey, Way
from splitrt._transport import messages as m
from splitrt._transport.instructions import Send
from splitrt._types.profiles import Link
from splitrt._types.spans import COORDINATOR

#: Of the clients that earlier rounds sampled and that share nothing so far, the latest take part again.
_MOST_RESTING = 64


class Surveyor:
    """Events in, instructions out. A client is surveyed once, when it is ready, along with those that came before."""

    def __init__(self, members: Mapping[str, Member]) -> None:
        self._members = members
        self.findings = Findings()
        self._survey: Bursts[None] | None = None
        self._newcomers: set[str] = set()
        self._timings: dict[str, m.Timed] = {}
        #: The clients that have yet to finish a burst, even of a survey that was broken off.
        self.awaited: set[str] = set()

    def break_off(self) -> None:
        """What it has found stands. Its newcomers get another."""
        self._survey = None

    def go_on_without(self, name: str) -> None:
        self.break_off()
        self.awaited.discard(name)

    def remove(self, name: str) -> None:
        self.go_on_without(name)
        self.findings.forget(name)

    def take(self, client: str, timed: m.Timed | m.BurstLost) -> None:
        self.awaited.discard(client)
        if isinstance(timed, m.Timed):
            self._timings[client] = timed
        else:
            self.break_off()

    def advance(self, wanted: Mapping[str, Member]) -> Iterator[Send]:
        """For when no other measurement is under way or due. `wanted` are the next round's devices."""
        if self.awaited:
            return
        try:
            if self._survey:
                bursts = self._survey.send(self._timings)
            elif survey := self._begin(wanted):
                self._survey, bursts = survey, next(survey)
            else:
                return
        except StopIteration:
            self._survey = None
            for name in self._newcomers:
                self._members[name].surveyed = True
            return
        self._timings, self.awaited = {}, set(bursts)
        for name, burst in bursts.items():
            yield Send(name, burst)

    def _begin(self, wanted: Mapping[str, Member]) -> Bursts[None] | None:
        due = [each for each in wanted.values() if _can_take_part(each) and not each.surveyed]
        if not due:
            return None
        self._newcomers = {client.name for client in due}
        for client in due:
            if (network := client.joined.device.network) and not self.findings.medium_of(client.name):
                # Of an emulated network, only the members are told.
                self.findings.declare(network.name, client.name, half_duplex=network.half_duplex and not network.paces)
        known = [each for each in self._members.values() if _can_take_part(each) and each.surveyed]
        resting = [each for each in known if each.name not in wanted and not self.findings.medium_of(each.name)]
        left_out = {client.name for client in resting[:-_MOST_RESTING]}
        clients = [client for client in (*known, *due) if client.name not in left_out]

        helpers = [
            each for each in wanted.values() if each.role == "helper" and COORDINATOR in each.links and not each.behind
        ]
        sites = {COORDINATOR: ""} | {helper.name: _site(helper) for helper in helpers}
        paths = {client.name: {hub: link for hub, link in client.links.items() if hub in sites} for client in clients}
        site_mbit = _known_rates(paths, helpers, sites)
        # No burst can tell the link of the only site from a medium, and no plan needs to. Loopback has no limit.
        is_only = len(set(sites.values())) == 1
        for site in {""} if is_only else {client.host for client in clients}.intersection(sites.values()):
            site_mbit |= {(site, way): math.inf for way in WAYS}
        return Survey(self.findings, paths, sites, site_mbit).run(self._newcomers)


def _can_take_part(member: Member) -> bool:
    return member.role == "client" and member.may_share and COORDINATOR in member.links and not member.behind


def _site(helper: Member) -> str:
    """The hubs on one host share its link."""
    return f"emulated for {helper.name}" if helper.has_emulated_link else helper.host


def _known_rates(
    paths: Mapping[str, Mapping[str, Link]], helpers: list[Member], sites: Mapping[str, str]
) -> dict[tuple[str, Way], float]:
    """Each site's link carries at least its fastest path from outside."""
    inbound = [(sites[hub], link) for own in paths.values() for hub, link in own.items()]
    for helper in helpers:
        if sites[helper.name]:
            link = helper.links[COORDINATOR]
            inbound += [("", link), (sites[helper.name], Link(link.down_mbit, link.up_mbit))]
    rates: dict[tuple[str, Way], float] = {}
    for site, link in inbound:
        rates |= {(site, way): max(rates.get((site, way), 0.0), getattr(link, way)) for way in WAYS}
    return rates
