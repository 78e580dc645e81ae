"""What a round's transfers show of its shared media: which of them a medium held up, and how fast it was.

Nothing here depends on how a medium was divided at any moment, which with real TCP is far from even.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable
from statistics import median_low
from typing import NamedTuple

import numpy as np

from splitrt._planning.round.network import DISTINCT, Channel, NetworkPath, paths_of
from splitrt._types.profiles import FleetProfile
from splitrt._types.spans import Span

#: Transfers that take this many times as long as on private links were held up by something.
_HELD_UP = 1.15
#: A client whose last few transfers all got less than this much of the usual share is limited by its own link.
_LEAST_SHARE, _LAST_TRANSFERS = 0.4, 2
#: How late any message may be, whatever its size. One that needs less of the medium says nothing about its rate.
_NOISE_MS = 5.0
#: A medium that is busy for less than this share of the time has room.
_FULL = 0.6
#: This share of the bytes may have seemed too quick for a medium, without showing that it is faster.
_TOO_QUICK = 0.02
_UNLIMITED = 1e4


class _Passage(NamedTuple):
    span: Span
    #: The client, and whether it is the sender.
    user: tuple[str, bool]
    #: From when its connection was free, and without the latency.
    start_ms: float
    end_ms: float
    #: What it needs of the medium at the profiled rate, and how much of that its own path could fill.
    medium_ms: float
    most_share: float
    #: From its start, the longest that it could take if there were no medium.
    private_ms: float


class Traffic:
    """The transfers on one channel of a medium."""

    def __init__(self, passages: list[_Passage]) -> None:
        spans, users, *columns = zip(*passages, strict=True)
        self._start_ms, self._end_ms, self._medium_ms, most_shares, private_ms = map(np.array, columns)
        self._lengths_ms = self._end_ms - self._start_ms
        numbers = {user: number for number, user in enumerate(dict.fromkeys(users))}
        user = np.array([numbers[each] for each in users])

        is_large = self._medium_ms > _NOISE_MS / 2
        #: Whether it says anything about the medium's rate.
        self.is_telling = bool(is_large.any())
        is_sender = np.bincount(user, is_large) > 0
        is_weak = self._have_weak_links(user, is_sender)
        # A path that was measured at the medium's rate may be any amount faster by itself.
        is_hidden = most_shares >= DISTINCT
        is_late = np.bincount(user, ~is_hidden * (self._lengths_ms - _HELD_UP * private_ms - _NOISE_MS)) > 0
        is_held = ((np.bincount(user, is_hidden) > 0) | is_late) & ~is_weak
        # What slows down only a few of its users is not the medium.
        is_held &= not self.is_telling or 2 * (is_held & is_sender).sum() > (is_sender & ~is_weak).sum()
        # A client's path to the coordinator may be hidden, and that to its helper not.
        is_held = is_held[user] & (is_hidden | is_late[user])
        self._is_elastic = is_held & is_large
        wanted = np.where(is_hidden, _UNLIMITED, most_shares)
        self._demands = np.where(self._is_elastic, wanted, self._medium_ms / self._lengths_ms)

        is_shared = len({span.client for span in spans}) > 1
        #: Whether it can show that the medium is slow. What slows down one client alone is taken for its own link.
        self.is_filled = is_shared and bool(self._is_elastic.any())
        #: Those that the medium limited, and not the links at their ends.
        self.held_up: list[Span] = list(itertools.compress(spans, is_held))
        times_ms, demands = self._over_time(most_shares)
        is_crowded = (self._within(times_ms, demands > 1) > 0) & ~is_weak[user]
        #: Those, and all others that met a full medium. They say nothing about their own links.
        self.disturbed: list[Span] = list(itertools.compress(spans, (is_held | is_crowded) & is_shared))

    def speed(self, last_share: float = 1.0) -> float:
        """Its rate over the profiled one: that at which it would have carried these bytes in these times.

        It is taken over the last so much of the traffic, and is 1 if the medium held nobody up.
        """
        order = np.argsort(self._start_ms)
        begun_ms = np.cumsum(self._medium_ms[order])
        from_ms = self._start_ms[order][np.searchsorted(begun_ms, (1 - last_share) * begun_ms[-1])]
        if not (self._is_elastic & (self._end_ms > from_ms)).any():
            return 1.0 if last_share == 1 else self.speed()
        return self._speed_for(self._medium_ms @ (self._shares_ms(from_ms) / self._shares_ms()), from_ms)

    def least_speed(self) -> float:
        """A slower medium could not have carried these bytes in these times."""
        return self._speed_for((1 - _TOO_QUICK) * self._medium_ms.sum())

    def _speed_for(self, carried_ms: float, from_ms: float = -math.inf) -> float:
        times_ms, demands = self._over_time(self._demands)
        slices_ms = np.diff(np.maximum(times_ms, from_ms))
        speeds = np.geomspace(1 / _UNLIMITED, _UNLIMITED, 400)
        capacities_ms = [slices_ms @ np.minimum(speed, demands) for speed in speeds]
        return float(np.interp(carried_ms, capacities_ms, speeds, right=1.0))

    def _over_time(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The moments at which a transfer begins or ends, and between them the sum over those under way."""
        times_ms = np.concatenate([self._start_ms, self._end_ms])
        order = np.argsort(times_ms, kind="stable")
        return times_ms[order], np.cumsum(np.concatenate([values, -values])[order])[:-1]

    def _within(self, times_ms: np.ndarray, values: np.ndarray, from_ms: float = -math.inf) -> np.ndarray:
        """For each transfer, the integral of a value that changes at these moments."""
        sums = np.concatenate([[0.0], np.cumsum(np.diff(times_ms) * values)])
        start, end = np.interp(np.maximum([self._start_ms, self._end_ms], from_ms), times_ms, sums)
        return end - start

    def _shares_ms(self, from_ms: float = -math.inf) -> np.ndarray:
        """Each transfer's part of the medium's time, had that been divided evenly."""
        times_ms, counts = self._over_time(np.ones(len(self._start_ms)))
        return self._within(times_ms, 1 / np.maximum(counts, 1), from_ms)

    def _have_weak_links(self, user: np.ndarray, is_sender: np.ndarray) -> np.ndarray:
        """By user: whether it ended up with far less than its share, while the medium had room."""
        is_weak, shares_ms = np.zeros_like(is_sender), self._shares_ms()
        if is_sender.any():
            usual = median_low((np.bincount(user, shares_ms) / np.bincount(user, self._medium_ms))[is_sender].tolist())
            is_starved = shares_ms > usual * self._medium_ms / _LEAST_SHARE + _NOISE_MS
            busy_ms = usual * self._within(*self._over_time(self._medium_ms / self._lengths_ms))
            by_user = np.split(np.argsort(user, kind="stable"), np.cumsum(np.bincount(user)))
            for number, own in itertools.compress(enumerate(by_user), is_sender):
                large = own[self._medium_ms[own] >= np.quantile(self._medium_ms[own], 0.75, method="lower") / 2]
                has_room = busy_ms[large[-1]] < _FULL * self._lengths_ms[large[-1]]
                is_weak[number] = has_room and is_starved[large[-_LAST_TRANSFERS:]].all()
        return is_weak


def traffic(fleet: FleetProfile, spans: Iterable[Span]) -> dict[Channel, Traffic]:
    """Spans of devices that the fleet lacks are ignored."""
    if not fleet.networks:
        return {}
    transfers = sorted((span for span in spans if span.sender), key=lambda span: span.start_ms)
    paths = paths_of(fleet, transfers)
    known = [(span, path) for span in transfers if (path := paths.get((span.sender, span.device)))]
    free_ms: dict[NetworkPath, float] = defaultdict(lambda: -math.inf)
    passages = defaultdict(list)
    for (span, path), drained_ms in zip(known, _drained_ms(known), strict=True):
        if path.channel and span.size_bytes:
            start_ms = max(span.start_ms, free_ms[path])
            end_ms = free_ms[path] = max(span.end_ms - path.latency_ms, start_ms + 1e-3)
            own_ms_per_byte = max(path.sender_ms_per_byte, path.receiver_ms_per_byte, 1e-18)
            passages[path.channel].append(
                _Passage(
                    span,
                    (span.client, span.sender == span.client),
                    start_ms,
                    end_ms,
                    span.size_bytes * path.medium_ms_per_byte,
                    path.medium_ms_per_byte / own_ms_per_byte,
                    max(drained_ms - start_ms, span.size_bytes * own_ms_per_byte),
                )
            )
    return {channel: Traffic(own) for channel, own in passages.items()}


def _drained_ms(transfers: list[tuple[Span, NetworkPath]]) -> list[float]:
    """For each, when the link of its helper or of the coordinator is next idle, however that link is divided."""
    ends_ms: list[float] = []
    latest: dict[tuple[str, bool], int] = {}
    spells = []
    for span, path in transfers:
        is_up = span.sender == span.client
        link = path.receiver if is_up else path.sender, is_up
        if link not in latest or ends_ms[latest[link]] <= span.start_ms:
            latest[link] = len(ends_ms)
            ends_ms.append(span.start_ms)
        ends_ms[latest[link]] += span.size_bytes * (path.receiver_ms_per_byte if is_up else path.sender_ms_per_byte)
        spells.append(latest[link])
    return [ends_ms[spell] for spell in spells]


def media_by_span(fleet: FleetProfile | None, spans: Iterable[Span]) -> dict[int, str]:
    """By the `id` of each transfer that a medium held up, that medium's name."""
    channels = traffic(fleet, spans) if fleet else {}
    return {id(span): name for (name, _), each in channels.items() for span in each.held_up}
