"""What one round's transfers say about the links.

A transfer's span includes its wait in queues. So the transfers are replayed through the network model, at their
measured times and sizes, and the links are adjusted until the replay takes as long as they did.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from statistics import median

import numpy as np
from msgspec.structs import replace

from splitrt._planning.fleet import Client, Fleet, Helper, Link
from splitrt._planning.rounds.evidence import Key
from splitrt._planning.rounds.network import Network, Path, coordinator_link, coordinator_paths, helper_paths
from splitrt._planning.spans import COORDINATOR, Span

_PASSES = 5
#: Latency is learned as a ratio like the rest, of the profiled latency plus this, so that it can grow from zero.
_LATENCY_FLOOR_MS = 5.0
#: A direction whose transfers spend less than this on their bytes says next to nothing about its rate.
_INFORMATIVE_MS = 3.0


def with_links(fleet: Fleet, ratios: Mapping[Key, float]) -> Fleet:
    """The fleet with its links corrected. A ratio above 1 is a slower link."""

    def corrected(link: Link, device: str, peer: str, fallback: str) -> Link:
        def ratio(quantity: str) -> float:
            return ratios.get((device, quantity, peer), ratios.get((device, quantity, fallback), 1.0))

        latency_ms = (link.latency_ms + _LATENCY_FLOOR_MS) * ratios.get((device, "latency", peer), 1.0)
        return Link(
            link.up_mbit / ratio("up"), link.down_mbit / ratio("down"), max(0.0, latency_ms - _LATENCY_FLOOR_MS)
        )

    def client(old: Client) -> Client:
        # One correction serves all of a client's helpers, since its own link is what they have in common.
        own = corrected(Link(old.up_mbit, old.down_mbit), old.name, "helpers", "helpers")
        links = old.links
        if links is None and own.latency_ms:
            links = {helper.name: Link(old.up_mbit, old.down_mbit) for helper in fleet.helpers}
        return replace(
            old,
            up_mbit=own.up_mbit,
            down_mbit=own.down_mbit,
            links=links and {name: corrected(link, old.name, "helpers", "helpers") for name, link in links.items()},
            coordinator=corrected(coordinator_link(old), old.name, COORDINATOR, "helpers"),
        )

    def helper(old: Helper) -> Helper:
        link = coordinator_link(old)
        known = max(link.up_mbit, link.down_mbit) < float("inf")
        return replace(
            old,
            up_mbit=old.up_mbit and old.up_mbit / ratios.get((old.name, "up", "clients"), 1.0),
            down_mbit=old.down_mbit and old.down_mbit / ratios.get((old.name, "down", "clients"), 1.0),
            coordinator=corrected(link, old.name, COORDINATOR, COORDINATOR) if known else None,
        )

    return replace(fleet, clients=list(map(client, fleet.clients)), helpers=list(map(helper, fleet.helpers)))


def link_ratios(fleet: Fleet, transfers: Sequence[Span]) -> dict[Key, float]:
    transfers = sorted(transfers, key=lambda span: span.start_ms)
    ratios: dict[Key, float] = {}
    for number in range(_PASSES):
        paths = _paths(with_links(fleet, ratios), transfers)
        network = Network()
        # By link, for each transfer: its direction, its replayed time less latency, its latency, its measured time.
        rows: dict[tuple[str, str], list[tuple[bool, float, float, float]]] = defaultdict(list)
        for span in transfers:
            path = paths[span.sender, span.device]
            replayed_ms = network.send(path, span.size_bytes, span.start_ms) - span.start_ms - path.latency_ms
            is_up = span.kind in ("send1", "send3", "update")
            link = (span.sender if is_up else span.device, "helpers" if span.kind.startswith("send") else COORDINATOR)
            rows[link].append((is_up, replayed_ms, path.latency_ms, span.end_ms - span.start_ms))
        steps = {key: step for link, each in rows.items() for key, step in _steps(link, np.array(each)).items()}
        if not number:
            steps = _blame_helpers(fleet, transfers, steps) or steps
        for key, step in steps.items():
            ratios[key] = ratios.get(key, 1.0) * step
    return ratios


def _paths(fleet: Fleet, transfers: Sequence[Span]) -> dict[tuple[str, str], Path]:
    devices: list[Client | Helper] = [*fleet.clients, *fleet.helpers]
    paths = [path for device in devices for path in coordinator_paths(fleet, device)]
    pairs = {(span.sender, span.device) for span in transfers}
    for client in fleet.clients:
        for helper in fleet.helpers:
            if (client.name, helper.name) in pairs or (helper.name, client.name) in pairs:
                paths += helper_paths(client, helper)
    return {(path.sender, path.receiver): path for path in paths}


def _steps(link: tuple[str, str], rows: np.ndarray) -> dict[Key, float]:
    """The factors on one link's two rates and latency that best explain its transfers."""
    device, peer = link
    is_up, bytes_ms, latency_ms, measured_ms = rows.T
    base_ms = latency_ms + _LATENCY_FLOOR_MS
    slopes = np.stack([bytes_ms * is_up, bytes_ms * (1 - is_up), base_ms], axis=1)
    # Damping: rates give way unless their bytes take no time; latency only where small transfers demand it.
    damping = np.diag([_INFORMATIVE_MS, _INFORMATIVE_MS, base_ms[0] / 2]) * np.sqrt(len(rows)) / 2
    errors_ms = measured_ms - bytes_ms - latency_ms
    changes = np.linalg.solve(slopes.T @ slopes + damping**2, slopes.T @ errors_ms)
    factors = np.clip(1 + changes, 0.2, 20.0)
    factors[2] = max(factors[2], _LATENCY_FLOOR_MS / base_ms[0])
    names = ("up", "down", "latency")
    return {
        (device, name, peer): float(f)
        for name, f, seen in zip(names, factors, slopes.sum(axis=0) > 0, strict=True)
        if seen
    }


def _blame_helpers(fleet: Fleet, transfers: Sequence[Span], steps: Mapping[Key, float]) -> dict[Key, float]:
    """Where all of a helper's clients are off the same way, its own link has changed."""
    blamed: dict[Key, float] = {}
    for helper in fleet.helpers:
        clients = {span.sender for span in transfers if span.kind == "send1" and span.device == helper.name}
        for own, theirs, mbit in (("down", "up", helper.down_mbit), ("up", "down", helper.up_mbit)):
            factors = [steps.get((client, theirs, "helpers"), 1.0) for client in sorted(clients)]
            if mbit and len(factors) > 1 and (min(factors) > 1 or max(factors) < 1):
                blamed[helper.name, own, "clients"] = median(factors)
    return blamed
