"""How long the round under way and the whole run have left."""

from collections import deque
from statistics import median
from typing import NamedTuple

from splitrt._coordinator.plans.round_planner import WavePlans
from splitrt._coordinator.rounds.round import WaveOrders
from splitrt._coordinator.rounds.wave import RoundTerms, Wave
from splitrt._planning.calibration.outlook import repeated_ms
from splitrt._planning.calibration.progress import Progress
from splitrt._transport.calls import RoundForecast

#: The pause between two rounds is the median of so many of the latest.
_PAUSES = 9


class _RunningWave(NamedTuple):
    progress: Progress
    #: The predicted time of the waves that wait for this one.
    later_waves_ms: float


class Countdown:
    """Follows the batches as they finish. Nothing that it says changes a plan, or the prediction that is judged."""

    def __init__(self) -> None:
        self._number = 0
        self._fixed: WavePlans | None = None
        self._wave: _RunningWave | None = None
        self._deadline_ms: float | None = None
        self._began_ms = self._wave_began_ms = self._later_round_ms = 0.0
        self._ended_ms: float | None = None
        self._pauses_ms: deque[float] = deque(maxlen=_PAUSES)

    def prepare(self, terms: RoundTerms, planned: WavePlans, orders: WaveOrders) -> None:
        """The work that must not count as the round's. `start` follows."""
        self._number, self._fixed, self._deadline_ms = terms.round, planned, terms.deadline_ms
        self.follow(planned, orders, 0.0)
        if planned.corrected and self._wave:
            cut_off_ms = planned.plans[0].predicted_ms - self._wave.progress.end_ms(0.0)
            repeated = sum(repeated_ms(planned.corrected, plan) for plan in planned.plans)
            self._later_round_ms = min(repeated, planned.predicted_ms - cut_off_ms)

    def start(self, now_ms: float) -> None:
        if self._ended_ms is not None:
            self._pauses_ms.append(now_ms - self._ended_ms)
        self._began_ms = self._wave_began_ms = now_ms
        self._ended_ms = None

    def follow(self, planned: WavePlans, orders: WaveOrders, now_ms: float) -> None:
        """A wave begins, with the first of these plans."""
        self._wave, self._wave_began_ms = None, now_ms
        if planned.plans and planned.corrected:
            first, *later = planned.plans
            batches = {placement.client: placement.batches for placement in orders.placements}
            progress = Progress(planned.corrected, first, batches, self._deadline_ms)
            self._wave = _RunningWave(progress, sum(plan.predicted_ms for plan in later))

    def note(self, wave: Wave, client: str, now_ms: float) -> None:
        """That client may have finished a batch."""
        if self._wave and client in wave.batches_done:
            self._wave.progress.note(client, wave.batches_done[client], now_ms - self._wave_began_ms)

    def note_setbacks(self, wave: Wave) -> None:
        for client in (*wave.left_out, *wave.redo):
            if self._wave:
                self._wave.progress.drop(client)

    def end(self, now_ms: float) -> float | None:
        """The round is over. Returns the time that was forecast for it at its half, if its last wave ran then."""
        half_ms = (self._began_ms + now_ms) / 2
        forecast_ms = self._end_ms(half_ms) - self._began_ms if self._wave and self._wave_began_ms <= half_ms else None
        self._wave, self._ended_ms = None, now_ms
        return forecast_ms

    def round_forecast(self, now_ms: float) -> RoundForecast | None:
        """None between rounds."""
        if not (self._wave and self._fixed):
            return None
        elapsed_ms, left_ms = now_ms - self._began_ms, self._end_ms(now_ms) - now_ms
        return RoundForecast(self._number, self._fixed.predicted_ms, *self._fixed.interval, elapsed_ms, left_ms)

    def run_left_ms(self, now_ms: float, rounds: int) -> float | None:
        """Until the last of so many rounds is saved. None before the first plan."""
        if not self._later_round_ms:
            return None
        pause_ms = median(self._pauses_ms) if self._pauses_ms else 0.0
        later_ms = (rounds - self._number) * (self._later_round_ms + pause_ms)
        if self._wave:
            return self._end_ms(now_ms) - now_ms + pause_ms + later_ms
        return max(0.0, pause_ms - (now_ms - (self._ended_ms or now_ms))) + later_ms

    def _end_ms(self, now_ms: float) -> float:
        assert self._wave
        progress, later_waves_ms = self._wave
        return self._wave_began_ms + progress.end_ms(now_ms - self._wave_began_ms) + later_waves_ms
