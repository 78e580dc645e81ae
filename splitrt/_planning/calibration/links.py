"""What one round's transfers say about the links.

A transfer's span includes its wait in queues. So the transfers are replayed through the network model, at their
measured times and sizes, and the links are adjusted until the replay takes as long as they did. A shared medium comes
first, and the transfers that it held up say nothing against the links at their ends.
"""

import math
from collections import defaultdict
from collections.abc import Container, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace

from splitrt._planning.calibration.evidence import Key
from splitrt._planning.round.events import Engine, Load
from splitrt._planning.round.network import NetworkPath, coordinator_link, paths_of, with_medium_speed
from splitrt._types.profiles import ClientProfile, FleetProfile, HelperProfile, Link, RoundProfile
from splitrt._types.spans import COORDINATOR, Span

Hub = TypeVar("Hub", HelperProfile, RoundProfile)

_PASSES = 4
#: Latency is learned as a ratio like the rest, of the profiled latency plus this, so that it can grow from zero.
_LATENCY_FLOOR_MS = 5.0
#: A direction whose transfers spend less than this on their bytes says next to nothing about its rate.
_INFORMATIVE_MS = 3.0
#: While the replay misses a shared link's transfers by less than this share, its rate is not questioned.
_GOOD_FIT = 0.08


class Replayed(NamedTuple):
    span: Span
    path: NetworkPath
    length_ms: float

    @property
    def is_up(self) -> bool:
        return self.span.kind in ("send1", "send3", "update")

    def key(self) -> Key:
        """That of its link's rate in its direction."""
        device, peer = self.span.sender if self.is_up else self.span.device, self.span.kind.startswith("send")
        return device, "up" if self.is_up else "down", "helpers" if peer else COORDINATOR

    @property
    def error_ms(self) -> float:
        return self.span.end_ms - self.span.start_ms - self.length_ms


def with_links(fleet: FleetProfile, ratios: Mapping[Key, float]) -> FleetProfile:
    """The fleet with its links corrected. A ratio above 1 is a slower link.

    One correction serves a client's paths to all helpers, since its own link is what they have in common.
    """

    def corrected(link: Link, device: str, peer: str) -> Link:
        up, down, latency = (ratios.get((device, name, peer), 1.0) for name in ("up", "down", "latency"))
        latency_ms = link.latency_ms + (link.latency_ms + _LATENCY_FLOOR_MS) * (latency - 1)
        return Link(link.up_mbit / up, link.down_mbit / down, max(0.0, latency_ms))

    def shared(hub: Hub, name: str) -> Hub:
        up, down = (ratios.get((name, direction, "shared"), 1.0) for direction in ("up", "down"))
        return replace(hub, up_mbit=hub.up_mbit and hub.up_mbit / up, down_mbit=hub.down_mbit and hub.down_mbit / down)

    def client(old: ClientProfile) -> ClientProfile:
        own = corrected(Link(old.up_mbit, old.down_mbit), old.name, "helpers")
        links = old.links
        if links is None and own.latency_ms:
            links = {helper.name: Link(old.up_mbit, old.down_mbit) for helper in fleet.helpers}
        return replace(
            old,
            up_mbit=own.up_mbit,
            down_mbit=own.down_mbit,
            links=links and {name: corrected(link, old.name, "helpers") for name, link in links.items()},
            coordinator=corrected(coordinator_link(old), old.name, COORDINATOR),
        )

    def helper(old: HelperProfile) -> HelperProfile:
        link = coordinator_link(old)
        known = math.isfinite(link.up_mbit + link.down_mbit)
        return replace(shared(old, old.name), coordinator=corrected(link, old.name, COORDINATOR) if known else None)

    for medium in fleet.networks:
        channels = (medium.name, "up"), (medium.name, "up" if medium.half_duplex else "down")
        up, down = (1 / ratios.get(("", "medium", *channel), 1.0) for channel in channels)
        fleet = with_medium_speed(fleet, medium, up, down)
    return replace(
        fleet,
        clients=list(map(client, fleet.clients)),
        helpers=list(map(helper, fleet.helpers)),
        round=fleet.round and shared(fleet.round, COORDINATOR),
    )


def link_ratios(
    fleet: FleetProfile, transfers: Sequence[Span], media: Mapping[Key, float], disturbed: Container[int]
) -> dict[Key, float]:
    """A hub's link is blamed only if taking it as saturated explains its transfers far better than its users' do."""
    blamed = dict(media)
    ratios = _fit(fleet, transfers, blamed, disturbed)
    # One direction at a time, since a misfit in one leaks into the other through the latency that they share.
    for _ in ("worse", "other"):
        hubs = _by_shared_link(replay(fleet, transfers, ratios), disturbed)
        misfits = {key: _misfit(rows) for key, rows in hubs.items() if key not in blamed}
        doubted = {key: _saturated_ratio(hubs[key]) for key, misfit in misfits.items() if misfit > _GOOD_FIT}
        if not doubted:
            break
        rivals = _by_shared_link(
            replay(fleet, transfers, _fit(fleet, transfers, blamed | doubted, disturbed)), disturbed
        )
        guilty = [key for key in doubted if _misfit(rivals[key]) < misfits[key] / 2]
        if not guilty:
            break
        worse = {key[0]: key for key in sorted(guilty, key=lambda key: sum(abs(row.error_ms) for row in hubs[key]))}
        blamed |= {key: doubted[key] for key in worse.values()}
        ratios = _fit(fleet, transfers, blamed, disturbed)
    return dict.fromkeys(hubs, 1.0) | ratios


def _fit(
    fleet: FleetProfile, transfers: Sequence[Span], shared: Mapping[Key, float], disturbed: Container[int]
) -> dict[Key, float]:
    """Transfers that a medium disturbed are left out. Their wait in its queue is not their link's latency either."""
    ratios, latencies = dict(shared), set()
    for _ in range(_PASSES):
        links = defaultdict(list)
        for row in replay(fleet, transfers, ratios):
            if id(row.span) in disturbed:
                ratios.setdefault(row.key(), 1.0)
                latencies.add((row.key()[0], "latency", row.key()[2]))
            else:
                links[row.key()[::2]].append(row)
        for (device, peer), rows in links.items():
            for name, factor in _steps(rows).items():
                ratios[device, name, peer] = ratios.get((device, name, peer), 1.0) * factor
        ratios |= dict.fromkeys(latencies, 1.0)
    return ratios


def replay(fleet: FleetProfile, transfers: Sequence[Span], ratios: Mapping[Key, float]) -> list[Replayed]:
    paths, engine = paths_of(with_links(fleet, ratios), transfers), Engine()
    known = [(span, path) for span in transfers if (path := paths.get((span.sender, span.device)))]
    ends_ms: dict[int, float] = {}

    def arrive(now_ms: float, place: int) -> None:
        ends_ms[place] = now_ms

    for place, (span, path) in enumerate(known):
        load: Load = "send1", span.size_bytes, "", -1
        engine.send(span.start_ms, path, load, arrive, place)
    engine.play(math.inf)
    return [Replayed(span, path, ends_ms[place] - span.start_ms) for place, (span, path) in enumerate(known)]


def _steps(rows: list[Replayed]) -> dict[str, float]:
    """The factors on one link's two rates and latency that best explain its transfers: damped least squares."""
    latency_ms = rows[0].path.latency_ms
    base_ms = latency_ms + _LATENCY_FLOOR_MS
    is_up, bytes_ms, errors_ms = np.array([(row.is_up, row.length_ms - latency_ms, row.error_ms) for row in rows]).T
    slopes = np.stack([bytes_ms * is_up, bytes_ms * (1 - is_up), np.full(len(rows), base_ms)], axis=1)
    # The rates give way unless their bytes take no time; the latency only where small transfers demand it.
    damping = np.diag([_INFORMATIVE_MS, _INFORMATIVE_MS, base_ms / 2]) ** 2 * len(rows) / 4
    up, down, latency = np.clip(1 + np.linalg.solve(slopes.T @ slopes + damping, slopes.T @ errors_ms), 0.3, 20.0)
    return {"up": float(up), "down": float(down), "latency": max(float(latency), _LATENCY_FLOOR_MS / base_ms)}


def _by_shared_link(rows: list[Replayed], disturbed: Container[int]) -> dict[Key, list[Replayed]]:
    hubs: dict[Key, list[Replayed]] = defaultdict(list)
    for row in rows:
        if _shared_ms_per_byte(row) and row.span.size_bytes and id(row.span) not in disturbed:
            hubs[(row.span.device, "down", "shared") if row.is_up else (row.span.sender, "up", "shared")].append(row)
    return hubs


def _shared_ms_per_byte(row: Replayed) -> float:
    return row.path.receiver_ms_per_byte if row.is_up else row.path.sender_ms_per_byte


def _misfit(rows: list[Replayed]) -> float:
    measured_ms = sum(row.span.end_ms - row.span.start_ms for row in rows)
    return sum(abs(row.error_ms) for row in rows) / measured_ms if measured_ms > 0 else 0.0


def _saturated_ratio(rows: list[Replayed]) -> float:
    """How much slower than profiled the link is, if it was full whenever anything was under way."""
    busy_ms, until_ms = 0.0, -math.inf
    for row in rows:
        end_ms = row.span.end_ms - row.path.latency_ms
        busy_ms += max(0.0, end_ms - max(until_ms, row.span.start_ms))
        until_ms = max(until_ms, end_ms)
    return max(0.01, busy_ms / sum(row.span.size_bytes * _shared_ms_per_byte(row) for row in rows))
