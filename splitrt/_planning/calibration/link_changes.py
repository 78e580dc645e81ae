"""Links and shared media that collapse or recover. A `Trend` would take the first such round for an outlier."""

import math
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping, Sequence
from statistics import median
from typing import NamedTuple

from splitrt._planning.calibration.evidence import Key
from splitrt._planning.calibration.links import Replayed, link_ratios, replay
from splitrt._planning.round.medium_traffic import Traffic, traffic
from splitrt._planning.round.network import Channel
from splitrt._types.profiles import FAST_MBIT, FleetProfile
from splitrt._types.spans import COORDINATOR, Span

#: One round that is off by these factors is believed: for a medium, on which one stalled connection can cost a third;
#: for a link, by its last few transfers; and for one that had fewer than those.
_MEDIUM_CHANGE, _LINK_CHANGE, _BARE_CHANGE = 1.8, 1.5, 2.5
#: A link that ends a round within this factor of the round's mean had changed before it, and the mean is more exact.
_SAME = 1.15
_LAST_TRANSFERS = 3
#: A transfer can be late by this much on any link.
_NOISE_MS = 20.0
#: The last part of a medium's traffic, which shows a change in the middle of a round.
_LATE_SHARE = 0.3


class LinkEvidence(NamedTuple):
    """Ratios of measured to profiled time."""

    #: Over the whole round.
    ratios: dict[Key, float]
    #: At its end, for the links that are no longer what they were expected to be.
    changes: dict[Key, float]


def link_evidence(fleet: FleetProfile, transfers: Sequence[Span], expected: Mapping[Key, float]) -> LinkEvidence:
    transfers = sorted(transfers, key=lambda span: span.start_ms)
    channels = traffic(fleet, transfers)
    media, changes = _media_evidence(channels, expected)
    disturbed = {id(span) for each in channels.values() for span in each.disturbed}
    ratios = link_ratios(fleet, transfers, media, disturbed)
    for key, ratio in ratios.items():
        if key[-1] == "shared" and _differ(ratio, expected.get(key, 1.0), _LINK_CHANGE):
            changes[key] = ratio
    links = defaultdict(list)
    for row in replay(fleet, transfers, ratios):
        links[row.key()[0]].append(row)
    for rows in links.values():
        for key, ratio in _changes(rows, ratios, expected, disturbed):
            changes[key] = ratio if key not in ratios or _differ(ratio, ratios[key], _SAME) else ratios[key]
    return LinkEvidence(ratios, changes)


def _media_evidence(channels: Mapping[Channel, Traffic], expected: Mapping[Key, float]) -> LinkEvidence:
    media: dict[str, dict[Key, Traffic]] = defaultdict(dict)
    for (name, direction), each in channels.items():
        if each.is_telling:
            media[name]["", "medium", name, direction] = each
    found = LinkEvidence({}, {})
    for own in media.values():
        # A round that did not fill the medium can show only that it is faster than expected.
        kept = {key: expected.get(key, 1.0) for key, each in own.items() if not each.is_filled}
        kept = {key: ratio for key, ratio in kept.items() if ratio * own[key].least_speed() < _SAME}
        whole, late = (
            _pooled({key: kept.get(key) or 1 / each.speed(share) for key, each in own.items()})
            for share in (1, _LATE_SHARE)
        )
        found.ratios.update(whole)
        latest = late if _all_moved(late, whole) and _all_moved(late, expected) else whole
        for key, ratio in latest.items():
            if _all_moved(latest, expected) or _differ(ratio, expected.get(key, 1.0), _MEDIUM_CHANGE):
                # After a bad spell, TCP takes a while to find that all of the old rate is back.
                found.changes[key] = ratio if _differ(ratio, 1.0, _SAME**2) else 1.0
    return found


def _differ(one: float, other: float, factor: float) -> bool:
    return max(one, other) > factor * min(one, other)


def _pooled(ratios: dict[Key, float]) -> dict[Key, float]:
    """One direction's acknowledgements queue in the other, so it can look slow without holding the round up."""
    best = max(1.0, min(ratios.values(), default=1.0))
    return {key: ratio if ratio > _MEDIUM_CHANGE * best else min(ratio, best) for key, ratio in ratios.items()}


def _all_moved(ratios: Mapping[Key, float], before: Mapping[Key, float]) -> bool:
    """Two directions that move the same way need only move half as far as one."""
    shifts = [math.log(ratio / before.get(key, 1.0)) * len(ratios) for key, ratio in ratios.items()]
    return bool(shifts) and max(min(shifts), -max(shifts)) > math.log(_MEDIUM_CHANGE)


def _changes(
    rows: list[Replayed], ratios: Mapping[Key, float], expected: Mapping[Key, float], disturbed: Container[int]
) -> Iterator[tuple[Key, float]]:
    """A change in one device's link holds for its paths to everyone, and for a direction that was not used since."""
    shifts = {
        direction: _shifts([row for row in rows if row.key()[1] == direction], ratios, expected, disturbed)
        for direction in ("up", "down")
    }
    for direction, other in (("up", "down"), ("down", "up")):
        since_ms = min((ms for ms, shift in shifts[other] if _differ(shift, 1.0, _LINK_CHANGE)), default=-math.inf)
        is_stale = all(ms < since_ms for ms, _ in shifts[direction])
        if shift := _lasting(shifts[direction]) or is_stale * _lasting(shifts[other]):
            for peer in ("helpers", COORDINATOR):
                key = rows[0].key()[0], direction, peer
                yield key, expected.get(key, 1.0) * shift


def _shifts(
    rows: list[Replayed], ratios: Mapping[Key, float], expected: Mapping[Key, float], disturbed: Container[int]
) -> list[tuple[float, float]]:
    """For each large transfer in one direction of a link: its start, and its measured over its expected time."""
    least_bytes = max((row.span.size_bytes / 4 for row in rows if row.span.batch >= 0), default=0)
    found, measured_free_ms, replayed_free_ms = [], -math.inf, -math.inf
    for row in rows:
        # Without the wait behind the transfer before, which a replay at the round's mean rate gets wrong.
        start_ms, latency_ms = row.span.start_ms, row.path.latency_ms
        measured_ms = row.span.end_ms - max(start_ms + latency_ms, measured_free_ms)
        replayed_ms = start_ms + row.length_ms - max(start_ms + latency_ms, replayed_free_ms)
        measured_free_ms, replayed_free_ms = row.span.end_ms, start_ms + row.length_ms
        if row.span.size_bytes > least_bytes and min(measured_ms, replayed_ms) > 0:
            expected_ms = replayed_ms * expected.get(row.key(), 1.0) / ratios[row.key()]
            measured_ms = replayed_ms if id(row.span) in disturbed else measured_ms
            # A processor's pace varies severalfold, as when a model lands in fresh memory. That is no change of a link.
            is_fast = row.span.size_bytes / 125 > FAST_MBIT * max(measured_ms, expected_ms)
            is_noise = is_fast or abs(measured_ms - expected_ms) <= _NOISE_MS
            found.append((start_ms, 1.0 if is_noise else measured_ms / expected_ms))
    return found


def _lasting(shifts: list[tuple[float, float]]) -> float:
    """The shift that the last transfers agree on, or 0 if it is too small to be believed at once."""
    is_bare = len(shifts) < _LAST_TRANSFERS
    shift = median([each for _, each in shifts[-1 if is_bare else -_LAST_TRANSFERS :]] or [1.0])
    return shift if _differ(shift, 1.0, _BARE_CHANGE if is_bare else _LINK_CHANGE) else 0.0
