"""Which clients share a bottleneck, and its rates, from bursts that they send together.

In a burst, each client moves what its path carried alone in one turn. Its *stretch* is how much longer that took than
all that is known explains: its own path, the link of the hub at the other end, its medium, and a busy processor.
TCP may let one client finish before the next begins, so only a burst's worst stretch tells whether they share.

A survey is a generator: it yields each burst's orders, and is sent their timings. It takes one burst each way where
links are private, a few more for each medium, and about three for each client unless all stand in one queue.
Where a few clients' own links are slower than their medium, its rate can come out a fifth too low. The rounds' own
transfers then correct it.
"""

import itertools
import math
import statistics
from collections.abc import Callable, Collection, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple, TypeVar

from splitrt._transport.messages import Burst, Timed
from splitrt._types.profiles import FAST_MBIT, Link, SharedMedium

T = TypeVar("T")
#: A direction as a client sees it, by its field in `Link` and in `SharedMedium`.
Way = Literal["up_mbit", "down_mbit"]
WAYS: tuple[Way, Way] = ("up_mbit", "down_mbit")

_TURN_MS, _LONGEST_TURN_MS = 100.0, 1000.0
#: A turn is at least so many round trips, which TCP needs to get up to speed.
_TURN_ROUND_TRIPS = 6
_LEAST_BYTES, _MOST_BYTES = 4 << 10, 32 << 20
#: Stretches: one that noise seldom gives, and one that will do where sharing is known.
_SLOWED, _TOUCHED = 1.35, 1.15
#: Between what both directions at once take on a full-duplex link (1) and on a half-duplex one (2).
_HALF_DUPLEX = 1.8
#: What clients offer, as a multiple of a bottleneck's rate: to keep it full, and to leave no doubt of that.
_FILLING, _CROWDING = 0.9, 3.8
#: More can overflow a queue, and a last packet that is lost costs TCP a time-out.
_TIMING_TURNS = 2.0

Bursts = Generator[dict[str, Burst], dict[str, Timed], T]


@dataclass
class Findings:
    """What a run's surveys have shown so far."""

    media: dict[str, SharedMedium] = field(default_factory=dict)
    #: The media whose members the job names.
    declared: set[str] = field(default_factory=set)
    #: The most that a hub's own link has carried.
    hub_mbit: dict[tuple[str, Way], float] = field(default_factory=dict)
    #: The directions of media and of hubs that were timed while full. From then on, calibration follows their rates.
    timed_media: set[tuple[str, Way]] = field(default_factory=set)
    timed_hubs: set[tuple[str, Way]] = field(default_factory=set)

    def medium_of(self, client: str) -> SharedMedium | None:
        return next((medium for medium in self.media.values() if client in medium.clients), None)

    def declare(self, name: str, client: str, *, half_duplex: bool) -> None:
        self.declared.add(name)
        medium = self.media.setdefault(name, SharedMedium(name=name, clients=[], half_duplex=half_duplex))
        medium.clients.append(client)

    def forget(self, device: str) -> None:
        if medium := self.medium_of(device):
            medium.clients.remove(device)
        for way in WAYS:
            self.hub_mbit.pop((device, way), None)
            self.timed_hubs.discard((device, way))


class _Outcome(NamedTuple):
    stretch: dict[str, float]
    #: The rate of some of the clients together.
    mbit: Callable[[Collection[str]], float]

    @property
    def worst(self) -> float:
        return max(self.stretch.values())


class Survey:
    """Adds what bursts show to the findings. It may be broken off after any burst."""

    def __init__(
        self,
        findings: Findings,
        paths: Mapping[str, Mapping[str, Link]],
        sites: Mapping[str, str],
        site_mbit: Mapping[tuple[str, Way], float],
    ) -> None:
        """`paths` are each client's, by hub. Hubs of one site share a link, which carries at least `site_mbit`."""
        self._findings, self._paths, self._sites, self._site_mbit = findings, paths, sites, dict(site_mbit)
        round_trip_ms = 2 * max(link.latency_ms for own in paths.values() for link in own.values())
        self._turn_ms = min(_LONGEST_TURN_MS, max(_TURN_MS, _TURN_ROUND_TRIPS * round_trip_ms))
        #: By client, how many times slower its medium is now than when it was timed.
        self._drift: dict[tuple[str, Way], float] = {}

    def run(self, newcomers: set[str]) -> Bursts[None]:
        # Whoever is still busy with something else is waited for here, where no time counts.
        yield {name: Burst(hub) for name, hub in self._routes(self._paths, "up_mbit").items()}
        yield from self._time_media(newcomers)
        before = {name for name in newcomers if self._findings.medium_of(name)}
        for way in WAYS:
            yield from self._group(newcomers, way)
        yield from self._time_media(newcomers - before)
        hubs = [hub for hub in self._sites if any(hub in own for own in self._paths.values())]
        for hub, way in itertools.product(hubs, WAYS):
            yield from self._time_hub(hub, way)

    def _group(self, newcomers: set[str], way: Way) -> Bursts[None]:
        loose = [name for name in self._paths if not self._findings.medium_of(name)]
        loose = [name for name in loose if self._alone_mbit(name, way) < FAST_MBIT]
        fillers = [name for medium in self._limiting(way) for name in self._filling(medium, way)]
        if newcomers.isdisjoint(loose) or len(loose + fillers) < 2:
            return
        if fillers:  # No newcomer is to be blamed for a rate that has fallen.
            stretch = (yield from self._burst(fillers, way)).stretch
            for medium in self._limiting(way):
                drift = max((stretch[name] for name in medium.clients if name in stretch), default=1.0)
                self._drift |= {(name, way): drift for name in medium.clients}
        first = yield from self._burst(loose + fillers, way)
        calm = [name for name in loose if first.stretch[name] <= _SLOWED]
        if first.worst <= _SLOWED:
            return
        if fillers:  # A newcomer that was quick may have taken the turn of a medium's members.
            calm = [name for name in calm if name not in newcomers]
        # One or two that are elsewhere hardly show beside a long queue, but they are early.
        late = [name for name in loose if first.stretch[name] > 2 * _TOUCHED]
        if not fillers and len(late) > 1 and self._is_one_queue(first, way):
            pair = yield from self._burst(late[:2], way)
            if queue := (yield from self._found(late[:2], pair, way)):
                queue.clients, calm = late, []
        for name in self._fastest_first(set(loose).difference(calm), way):
            if not self._findings.medium_of(name):
                yield from self._place(name, calm, way)
        for medium in self._limiting(way):
            yield from self._adopt(medium, calm, way)

    def _is_one_queue(self, outcome: _Outcome, way: Way) -> bool:
        """Whether each alone is as fast as any other, and they never got half a turn ahead of that rate together."""
        order = sorted(outcome.stretch, key=outcome.stretch.__getitem__)
        rates = [self._alone_mbit(name, way) for name in order]
        mbit = statistics.median(rates)
        ahead = (outcome.mbit(order[:count]) > mbit * (1 + 0.5 / count) for count in range(1, len(order) + 1))
        return _TOUCHED * min(rates) > mbit and not any(ahead)

    def _place(self, name: str, calm: list[str], way: Way) -> Bursts[None]:
        """The `calm` clients and the media's fillers do not slow each other. With which of them does this one?"""
        parties = [self._filling(medium, way) for medium in self._limiting(way)] + [[other] for other in calm]
        crowd = yield from self._crowd(name, parties, way)
        if crowd is None:
            calm.append(name)
            return
        names = list(crowd.stretch)
        if medium := next(filter(None, map(self._findings.medium_of, names)), None):
            medium.clients += [each for each in names if not self._findings.medium_of(each)]
        else:
            yield from self._found(names, crowd, way)
        calm[:] = [other for other in calm if not self._findings.medium_of(other)]

    def _crowd(self, name: str, parties: list[list[str]], way: Way) -> Bursts[_Outcome | None]:
        """A slow burst of this client with only the parties that it takes, if it is slow with all of them."""

        def beside(some: list[list[str]]) -> Bursts[_Outcome]:
            return self._burst([name, *itertools.chain(*some)], way)

        if not parties or (outcome := (yield from beside(parties))).worst <= _SLOWED:
            return None
        slowed = [party for party in parties if any(outcome.stretch[each] > _SLOWED for each in party)]
        if slowed and (outcome := (yield from beside(slowed))).worst > _SLOWED:
            return outcome
        if len(parties) > 2 and (yield from beside(parties)).worst <= _SLOWED:
            return None
        needed: list[list[str]] = []
        while parties:
            low, high = 0, len(parties) - 1
            while low < high:
                middle = (low + high) // 2
                is_slow = (yield from beside(needed + parties[: middle + 1])).worst > _SLOWED
                low, high = (low, middle) if is_slow else (middle + 1, high)
            needed, parties = [*needed, parties[low]], parties[:low]
            if (outcome := (yield from beside(needed))).worst > _SLOWED:
                return outcome
        return None

    def _found(self, names: list[str], together: _Outcome, way: Way) -> Bursts[SharedMedium | None]:
        """Make a medium of them, unless the slowest is just as slow alone."""
        alone = yield from self._burst([max(names, key=together.stretch.__getitem__)], way)
        if together.worst <= _SLOWED * alone.worst:
            return None
        again = yield from self._burst(names, way)
        media = self._findings.media
        name = next(name for number in itertools.count(1) if (name := f"shared-{number}") not in media)
        media[name] = SharedMedium(name=name, clients=names)
        setattr(media[name], way, max(together.mbit(names), again.mbit(names)))
        return media[name]

    def _adopt(self, medium: SharedMedium, calm: list[str], way: Way) -> Bursts[None]:
        """Some add too little to make a burst slow. Add those that are slower beside its members, twice, than alone."""
        load = self._enough(self._members(medium), way, _CROWDING * self._rate(medium, way))
        least = dict.fromkeys(calm, math.inf)
        for _ in range(2):
            if least:
                stretch = (yield from self._burst([*least, *load], way)).stretch
                least = {name: min(least[name], stretch[name]) for name in least if stretch[name] > _SLOWED}
        if least:
            stretch = (yield from self._burst(least, way)).stretch
            medium.clients += [name for name in least if least[name] > _SLOWED * stretch[name]]
            calm[:] = [name for name in calm if name not in medium.clients]

    def _time_media(self, newcomers: set[str]) -> Bursts[None]:
        findings = self._findings
        for medium in list(findings.media.values()):
            ways = [way for way in WAYS if (medium.name, way) not in findings.timed_media]
            if not ways or newcomers.isdisjoint(members := self._members(medium)):
                continue
            rates: dict[Way, float] = {way: getattr(medium, way) for way in WAYS}
            full = [way for way in WAYS if way not in ways]
            for way in ways:
                setattr(medium, way, None)
                least_mbit = max(self._alone_mbit(name, way) for name in members)
                mbit, stretch = yield from self._fill(members, way, least_mbit)
                rates[way] = mbit if _TOUCHED * mbit > least_mbit else least_mbit  # Both bursts lost a last packet.
                if stretch > _TOUCHED:
                    full.append(way)
                    setattr(medium, way, rates[way])
            if not full and medium.name not in findings.declared:
                del findings.media[medium.name]
                continue
            if medium.half_duplex or (yield from self._is_half_duplex(members, rates)):
                medium.half_duplex, medium.up_mbit, medium.down_mbit = True, *rates.values()
            findings.timed_media.update((medium.name, way) for way in full)

    def _is_half_duplex(self, members: list[str], rates: Mapping[Way, float]) -> Bursts[bool]:
        """Two-way traffic can be slow on any link, as it delays acknowledgements. Here it must never be quick."""
        some = max((self._enough(members, way, _CROWDING * rates[way]) for way in WAYS), key=len)
        routes, sizes = self._routes(some, "up_mbit"), []
        for way in WAYS:
            turns = self._turns(routes, way, rates[way])
            sizes.append({name: self._bytes(turns * self._mbit(name, hub, way)) for name, hub in routes.items()})
        for _ in range(3):
            timings = yield {name: Burst(hub, sizes[0][name], sizes[1][name]) for name, hub in routes.items()}
            if self._span_ms(routes, timings) < _HALF_DUPLEX * _TIMING_TURNS * self._turn_ms:
                return False
        return True

    def _time_hub(self, hub: str, way: Way) -> Bursts[None]:
        """Single paths give only a lower bound on a hub's link. That will do if its clients cannot offer more."""
        findings, site = self._findings, self._sites[hub]
        users = [name for name, own in self._paths.items() if hub in own]
        offered = sum(self._mbit(name, hub, way) for name in users)
        for medium in self._limiting(way):
            own = sum(self._mbit(name, hub, way) for name in users if name in medium.clients)
            offered -= max(0.0, own - getattr(medium, way))
        known = self._site_mbit[site, way]
        if (hub, way) not in findings.timed_hubs and known < FAST_MBIT and _TOUCHED * known < offered:
            mbit, _ = yield from self._fill(users, way, known, hub)
            if _TOUCHED * mbit < offered:
                findings.timed_hubs.add((hub, way))
        if math.isfinite(self._site_mbit[site, way]):
            findings.hub_mbit[hub, way] = self._site_mbit[site, way]

    def _fill(self, names: list[str], way: Way, mbit: float, hub: str | None = None) -> Bursts[tuple[float, float]]:
        """The rate of what these clients share, from a lower bound, and their stretch. Noise only slows a burst."""
        outcomes: list[_Outcome] = []
        while len(outcomes) < 2:
            some = self._enough(names, way, _CROWDING * mbit)
            routes = self._routes(some, way, hub)
            outcomes.append((yield from self._burst(some, way, hub, self._turns(routes, way, mbit))))
            if (found_mbit := outcomes[-1].mbit(some)) > _SLOWED * mbit:
                mbit, outcomes = found_mbit, []
        return max(each.mbit(some) for each in outcomes), min(each.worst for each in outcomes)

    def _turns(self, routes: Mapping[str, str], way: Way, mbit: float) -> float:
        """How much of a turn each is to send, to time a bottleneck of this rate. Small parts leave no long tail."""
        return _TIMING_TURNS * min(1.0, mbit / sum(self._mbit(name, hub, way) for name, hub in routes.items()))

    def _burst(self, names: Iterable[str], way: Way, hub: str | None = None, turns: float = 1.0) -> Bursts[_Outcome]:
        routes = self._routes(names, way, hub)
        sizes = {name: self._bytes(turns * self._mbit(name, to, way)) for name, to in routes.items()}
        timings = yield {
            name: Burst(to, sizes[name], 0) if way == "up_mbit" else Burst(to, 0, sizes[name])
            for name, to in routes.items()
        }

        def mbit(some: Collection[str]) -> float:
            return sum(map(sizes.__getitem__, some)) / 125 / self._span_ms({n: routes[n] for n in some}, timings)

        sites = {self._sites[to] for to in routes.values()}
        at_site = {site: [name for name in routes if self._sites[routes[name]] == site] for site in sites}
        limits = [([name], self._mbit(name, to, way)) for name, to in routes.items()]
        limits += [(some, self._site_mbit[site, way]) for site, some in at_site.items()]
        limits += [([n for n in each.clients if n in routes], self._rate(each, way)) for each in self._limiting(way)]
        explained_ms = dict.fromkeys(routes, turns * self._turn_ms)
        for some, limit_mbit in limits:
            needed_ms = sum(map(sizes.__getitem__, some)) / 125 / limit_mbit
            explained_ms.update((name, max(explained_ms[name], needed_ms)) for name in some)
        for site, some in at_site.items():
            self._site_mbit[site, way] = max(self._site_mbit[site, way], mbit(some))
        net_ms = {name: self._span_ms({name: to}, timings) - timings[name].busy_ms for name, to in routes.items()}
        return _Outcome({name: max(1.0, net_ms[name] / explained_ms[name]) for name in routes}, mbit)

    def _span_ms(self, routes: Mapping[str, str], timings: Mapping[str, Timed]) -> float:
        """From the first byte of these transfers to the last."""
        ended_ms = max(timings[name].ended_ms - 2 * self._paths[name][hub].latency_ms for name, hub in routes.items())
        return max(1.0, ended_ms - min(timings[name].began_ms for name in routes))

    def _routes(self, names: Iterable[str], way: Way, only: str | None = None) -> dict[str, str]:
        """Each client gets the hub at which it would be fastest, so that hubs' links hide as little as they can."""
        routes, load = {}, dict.fromkeys(self._sites.values(), 0.0)

        def share_mbit(name: str, hub: str) -> float:
            mbit, site = self._mbit(name, hub, way), self._sites[hub]
            return mbit * min(1.0, self._site_mbit[site, way] / (load[site] + mbit))

        for name in names:
            _, hub = max((share_mbit(name, hub), hub) for hub in ([only] if only else self._paths[name]))
            routes[name] = hub
            load[self._sites[hub]] += self._mbit(name, hub, way)
        return routes

    def _mbit(self, name: str, hub: str, way: Way) -> float:
        return float(min(FAST_MBIT, getattr(self._paths[name][hub], way))) / self._drift.get((name, way), 1.0)

    def _rate(self, medium: SharedMedium, way: Way) -> float:
        drift = max((self._drift.get((name, way), 1.0) for name in medium.clients), default=1.0)
        return float(getattr(medium, way)) / drift

    def _alone_mbit(self, name: str, way: Way) -> float:
        return max(self._mbit(name, hub, way) for hub in self._paths[name])

    def _bytes(self, mbit: float) -> int:
        return min(_MOST_BYTES, max(_LEAST_BYTES, round(mbit * 125 * self._turn_ms)))

    def _fastest_first(self, names: Iterable[str], way: Way) -> list[str]:
        return sorted(names, key=lambda name: (-self._alone_mbit(name, way), name))

    def _enough(self, names: Sequence[str], way: Way, mbit: float) -> list[str]:
        """The fewest of these clients that offer this rate, or all."""
        ordered = self._fastest_first(names, way)
        offers = itertools.accumulate(self._alone_mbit(name, way) for name in ordered)
        return ordered[: 1 + sum(offer < mbit for offer in offers)]

    def _members(self, medium: SharedMedium) -> list[str]:
        return self._fastest_first((name for name in medium.clients if name in self._paths), "up_mbit")

    def _limiting(self, way: Way) -> list[SharedMedium]:
        return [medium for medium in self._findings.media.values() if getattr(medium, way)]

    def _filling(self, medium: SharedMedium, way: Way) -> list[str]:
        """Just enough of its members to keep it full."""
        return self._enough(self._members(medium), way, _FILLING * self._rate(medium, way))
