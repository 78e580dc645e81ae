"""What one round's transfers say about the links.

A transfer's span includes its wait in queues. So the transfers are replayed through the network model, at their
measured times and sizes, and the links are adjusted until the replay takes as long as they did.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from msgspec.structs import replace

from splitrt._planning.calibration.evidence import Key
from splitrt._planning.round.network import Network, NetworkPath, coordinator_link, coordinator_paths, helper_paths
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


class _Replayed(NamedTuple):
    span: Span
    path: NetworkPath
    length_ms: float

    @property
    def is_up(self) -> bool:
        return self.span.kind in ("send1", "send3", "update")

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

    return replace(
        fleet,
        clients=list(map(client, fleet.clients)),
        helpers=list(map(helper, fleet.helpers)),
        round=fleet.round and shared(fleet.round, COORDINATOR),
    )


def link_ratios(fleet: FleetProfile, transfers: Sequence[Span]) -> dict[Key, float]:
    """A shared link is blamed only if taking it as saturated explains its transfers far better than its users' do."""
    transfers = sorted(transfers, key=lambda span: span.start_ms)
    blamed: dict[Key, float] = {}
    ratios = _fit(fleet, transfers, blamed)
    # One direction at a time, since a misfit in one leaks into the other through the latency that they share.
    for _ in ("worse", "other"):
        hubs = _by_shared_link(_replay(fleet, transfers, ratios))
        misfits = {key: _misfit(rows) for key, rows in hubs.items() if key not in blamed}
        doubted = {key: _saturated_ratio(hubs[key]) for key, misfit in misfits.items() if misfit > _GOOD_FIT}
        if not doubted:
            break
        rivals = _by_shared_link(_replay(fleet, transfers, _fit(fleet, transfers, blamed | doubted)))
        guilty = [key for key in doubted if _misfit(rivals[key]) < misfits[key] / 2]
        if not guilty:
            break
        worse = {key[0]: key for key in sorted(guilty, key=lambda key: sum(abs(row.error_ms) for row in hubs[key]))}
        blamed |= {key: doubted[key] for key in worse.values()}
        ratios = _fit(fleet, transfers, blamed)
    return dict.fromkeys(hubs, 1.0) | ratios


def _fit(fleet: FleetProfile, transfers: Sequence[Span], shared: Mapping[Key, float]) -> dict[Key, float]:
    ratios = dict(shared)
    for _ in range(_PASSES):
        links = defaultdict(list)
        for row in _replay(fleet, transfers, ratios):
            peer = "helpers" if row.span.kind.startswith("send") else COORDINATOR
            links[row.span.sender if row.is_up else row.span.device, peer].append(row)
        for (device, peer), rows in links.items():
            for name, factor in _steps(rows).items():
                ratios[device, name, peer] = ratios.get((device, name, peer), 1.0) * factor
    return ratios


def _replay(fleet: FleetProfile, transfers: Sequence[Span], ratios: Mapping[Key, float]) -> list[_Replayed]:
    fleet = with_links(fleet, ratios)
    devices: list[ClientProfile | HelperProfile] = [*fleet.clients, *fleet.helpers]
    known = [path for device in devices for path in coordinator_paths(fleet, device, None)]
    pairs = {frozenset((span.sender, span.device)) for span in transfers}
    for client in fleet.clients:
        for helper in fleet.helpers:
            if {client.name, helper.name} in pairs:
                known += helper_paths(client, helper, None)
    paths = {(path.sender, path.receiver): path for path in known}
    network = Network()
    return [
        _Replayed(span, path, network.send(path, span.size_bytes, span.start_ms) - span.start_ms)
        for span in transfers
        if (path := paths.get((span.sender, span.device)))
    ]


def _steps(rows: list[_Replayed]) -> dict[str, float]:
    """The factors on one link's two rates and latency that best explain its transfers: damped least squares."""
    latency_ms = rows[0].path.latency_ms
    base_ms = latency_ms + _LATENCY_FLOOR_MS
    is_up, bytes_ms, errors_ms = np.array([(row.is_up, row.length_ms - latency_ms, row.error_ms) for row in rows]).T
    slopes = np.stack([bytes_ms * is_up, bytes_ms * (1 - is_up), np.full(len(rows), base_ms)], axis=1)
    # The rates give way unless their bytes take no time; the latency only where small transfers demand it.
    damping = np.diag([_INFORMATIVE_MS, _INFORMATIVE_MS, base_ms / 2]) ** 2 * len(rows) / 4
    up, down, latency = np.clip(1 + np.linalg.solve(slopes.T @ slopes + damping, slopes.T @ errors_ms), 0.3, 20.0)
    return {"up": float(up), "down": float(down), "latency": max(float(latency), _LATENCY_FLOOR_MS / base_ms)}


def _by_shared_link(rows: list[_Replayed]) -> dict[Key, list[_Replayed]]:
    hubs: dict[Key, list[_Replayed]] = defaultdict(list)
    for row in rows:
        if _shared_ms_per_byte(row) and row.span.size_bytes:
            hubs[(row.span.device, "down", "shared") if row.is_up else (row.span.sender, "up", "shared")].append(row)
    return hubs


def _shared_ms_per_byte(row: _Replayed) -> float:
    return row.path.receiver_ms_per_byte if row.is_up else row.path.sender_ms_per_byte


def _misfit(rows: list[_Replayed]) -> float:
    measured_ms = sum(row.span.end_ms - row.span.start_ms for row in rows)
    return sum(abs(row.error_ms) for row in rows) / measured_ms if measured_ms > 0 else 0.0


def _saturated_ratio(rows: list[_Replayed]) -> float:
    """How much slower than profiled the link is, if it was full whenever anything was under way."""
    busy_ms, until_ms = 0.0, -math.inf
    for row in rows:
        end_ms = row.span.end_ms - row.path.latency_ms
        busy_ms += max(0.0, end_ms - max(until_ms, row.span.start_ms))
        until_ms = max(until_ms, end_ms)
    return max(0.01, busy_ms / sum(row.span.size_bytes * _shared_ms_per_byte(row) for row in rows))
