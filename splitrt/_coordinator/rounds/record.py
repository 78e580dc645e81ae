"""From a round as it went to the record that the run folder keeps of it."""

import statistics
from typing import NamedTuple

from splitrt._algorithm.plan import stored_columns
from splitrt._coordinator.plans.round_planner import WavePlans
from splitrt._coordinator.rounds.round import RoundMachine
from splitrt._coordinator.rounds.span_log import SpanLog
from splitrt._runs.records import Round, RoundRecord
from splitrt._training.fedavg import weighted_mean


class TrainedRound(NamedTuple):
    """A round that has given a new global model."""

    number: int
    plans: WavePlans
    outcome: RoundMachine
    spans: SpanLog
    #: When its planning began, and when the new model was there.
    began_ms: float
    ended_ms: float
    coordinator_cpu_ms: float
    halfway_forecast_ms: float | None
    #: The clients that were not there when it began, and why.
    absent: dict[str, str]

    @property
    def measured_ms(self) -> float:
        return self.ended_ms - self.spans.began_ms

    @property
    def left_out(self) -> dict[str, str]:
        return self.outcome.left_out | self.absent

    def overloaded_devices(self) -> list[str]:
        return self.spans.fell_behind(self.measured_ms)

    def went_as_planned(self) -> bool:
        return len(self.outcome.waves) == 1 and not self.outcome.left_out


def round_record(trained: TrainedRound, left_out_samples: dict[str, int]) -> RoundRecord:
    """Its figures and its events are yet to come."""
    spans = trained.spans
    return RoundRecord(
        summary=_summary(trained),
        plans=trained.plans.plans,
        spans=spans.spans(),
        spans_complete=spans.complete,
        usage=spans.usage,
        events=[],
        planning_ms=spans.began_ms - trained.began_ms,
        coordinator_cpu_ms=trained.coordinator_cpu_ms,
        halfway_forecast_ms=trained.halfway_forecast_ms,
        left_out_samples=left_out_samples,
    )


def _summary(trained: TrainedRound) -> Round:
    outcome, plans = trained.outcome, trained.plans.plans
    placements = dict(sorted(outcome.averaged.items()))
    measured_batches_ms = outcome.batch_makespans_ms()
    predicted_batches_ms = [plan.batch_predicted_ms for plan in plans if plan.batch_predicted_ms is not None]
    interval, batch_interval = trained.plans.interval, trained.plans.batch_interval
    columns = stored_columns(placements)
    for client, placement in placements.items():
        if placement.keeping:
            columns["codecs"][client] = placement.codec.kept_name
    rules = dict.fromkeys(each.rule_name for wave in outcome.waves for each in wave.dispatch.values())
    return Round(
        round=trained.number,
        clients=list(placements),
        samples={client: placement.samples for client, placement in placements.items()},
        trained_samples=sum(outcome.trained_samples().values()),
        steps=dict(sorted(outcome.steps.items())),
        gone_samples=dict(sorted(outcome.gone_samples.items())),
        batches={client: placement.batches for client, placement in placements.items()},
        **columns,
        order=", ".join(rules) or None,
        micro_batches={client: placement.micro_batches for client, placement in placements.items()},
        predicted_ms=trained.plans.predicted_ms,
        predicted_low_ms=interval.low_ms,
        predicted_high_ms=interval.high_ms,
        measured_ms=trained.measured_ms,
        overlap_ms=trained.spans.overlap_ms,
        batch_predicted_ms=statistics.fmean(predicted_batches_ms) if predicted_batches_ms else None,
        batch_predicted_low_ms=batch_interval.low_ms if batch_interval else None,
        batch_predicted_high_ms=batch_interval.high_ms if batch_interval else None,
        batch_measured_ms=statistics.fmean(measured_batches_ms) if measured_batches_ms else None,
        train_loss=weighted_mean(batch for losses in outcome.averaged_losses().values() for batch in losses),
        test_accuracy=None,
        test_loss=None,
        evaluated=False,
        bytes=round(trained.spans.size_bytes),
        left_out=trained.left_out,
        overloaded=bool(trained.overloaded_devices()),
    )
