"""When a round that is under way will end, from the batches that have finished so far."""

import bisect
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np

from splitrt._algorithm.plan import RoundPlan
from splitrt._planning.calibration.forecaster import costs_of
from splitrt._planning.round.critical_path import begins_batch, may_end_batch
from splitrt._planning.round.explain import whole_timeline
from splitrt._types.profiles import FleetProfile
from splitrt._types.spans import Span

#: A delay so far is expected to go on in proportion, as far as the time behind it outweighs this share of the round.
_DOUBT_SHARE = 0.45
_MOST_TAIL_SLOWDOWN = 1.5


def batch_ends_ms(spans: Sequence[Span]) -> dict[str, list[float]]:
    """By client, when each of its fresh batches ended."""
    fresh = {(span.client, span.batch) for span in filter(begins_batch, spans)}
    ends_ms: dict[str, dict[int, float]] = defaultdict(dict)
    for span in filter(may_end_batch, spans):
        if (span.client, span.batch) in fresh:
            own = ends_ms[span.client]
            own[span.batch] = max(span.end_ms, own.get(span.batch, 0.0))
    return {client: sorted(own.values()) for client, own in ends_ms.items()}


def predicted_timeline(fleet: FleetProfile, plan: RoundPlan) -> tuple[list[Span], float]:
    """Spans that reach the round's end, if only in miniature, and the factor that takes their times to the round's."""
    spans = plan.spans if plan.spans_complete else whole_timeline(costs_of(fleet, plan).fleet, plan)
    end_ms = max((span.end_ms for span in spans), default=0.0)
    return spans, plan.predicted_ms / end_ms if end_ms else 1.0


class Progress:
    """Holds the finished batches of one plan against its predicted timeline. Times count from the plan's start."""

    def __init__(
        self, fleet: FleetProfile, plan: RoundPlan, batches: Mapping[str, int], deadline_ms: float | None = None
    ) -> None:
        spans, factor = predicted_timeline(fleet, plan)
        self._predicted_ms, self._deadline_ms = plan.predicted_ms, deadline_ms or math.inf
        self._expected_ms = {
            client: _resampled([factor * ms for ms in ends_ms], batches[client])
            for client, ends_ms in batch_ends_ms(spans).items()
            if batches.get(client)
        }
        self._done_ms: dict[str, list[float]] = {client: [] for client in self._expected_ms}
        self._last_batch_ms = max((own[-1] for own in self._expected_ms.values()), default=0.0)

    def note(self, client: str, batches_done: int, now_ms: float) -> None:
        if client in self._done_ms:
            done_ms = self._done_ms[client]
            done_ms += [now_ms] * (min(batches_done, len(self._expected_ms[client])) - len(done_ms))

    def drop(self, client: str) -> None:
        """The round no longer waits for it."""
        self._done_ms.pop(client, None)

    def end_ms(self, now_ms: float) -> float:
        """The forecast as it stands, or stood, at that time."""
        last_batch_ms = max((self._finish_ms(client, now_ms) for client in self._done_ms), default=0.0)
        # Collecting and aggregating follow. They are partly transfers, and so share only some of the batches' delay.
        slowdown = min(_MOST_TAIL_SLOWDOWN, math.sqrt(last_batch_ms / (self._last_batch_ms or 1.0)))
        tail_ms = (self._predicted_ms - self._last_batch_ms) * slowdown
        return max(now_ms, min(last_batch_ms, self._deadline_ms) + tail_ms)

    def _finish_ms(self, client: str, now_ms: float) -> float:
        expected_ms, done_ms = self._expected_ms[client], self._done_ms[client]
        done = bisect.bisect_right(done_ms, now_ms)
        if done == len(expected_ms):
            return done_ms[-1]
        finish_ms = self._projected_ms(expected_ms[done - 1], done_ms[done - 1], client) if done else expected_ms[-1]
        # A batch that is overdue ends now at the earliest.
        return max(finish_ms, self._projected_ms(expected_ms[done], now_ms, client))

    def _projected_ms(self, due_ms: float, reached_ms: float, client: str) -> float:
        pace = 1 + (reached_ms - due_ms) / (due_ms + _DOUBT_SHARE * self._predicted_ms or 1.0)
        return reached_ms + pace * (self._expected_ms[client][-1] - due_ms)


def _resampled(ends_ms: list[float], batches: int) -> list[float]:
    """A miniature has fewer batches than the round that it stands for."""
    places = np.linspace(0, len(ends_ms), batches + 1)[1:]
    return list(np.interp(places, range(len(ends_ms) + 1), [0.0, *ends_ms]).tolist())
