"""What today's forecaster would have said in a recorded run. Each round keeps the plan that it had."""

from collections.abc import Iterator

from msgspec.structs import replace

from splitrt._algorithm.plan import RoundPlan
from splitrt._planning.calibration.forecaster import Forecaster
from splitrt._planning.calibration.progress import Progress, batch_ends_ms
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.predict import predict
from splitrt._planning.round.simulation import RoundTime, Simulation
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import RoundRecord, read_record
from splitrt._types.profiles import FleetProfile


def replayed(folder: RunFolder) -> Iterator[RoundRecord]:
    """The run's records, with new predictions. It must have had `KeepProfiles`, all its clients and no faults."""
    profiled, forecaster = read_record(folder.path / "profiled.json", FleetProfile), Forecaster()
    for finished in folder.summary().rounds:
        record, fleet = folder.record(finished.round), forecaster.adjust(profiled)
        plan = _predicted_again(fleet, record.plans[0])
        forecast = forecaster.forecast(fleet, plan)
        summary = replace(
            finished,
            predicted_ms=plan.predicted_ms,
            predicted_low_ms=forecast.round.low_ms,
            predicted_high_ms=forecast.round.high_ms,
            batch_predicted_ms=plan.batch_predicted_ms,
            batch_predicted_low_ms=forecast.batch and forecast.batch.low_ms,
            batch_predicted_high_ms=forecast.batch and forecast.batch.high_ms,
        )
        yield replace(record, summary=summary, plans=[plan], halfway_forecast_ms=_halfway_ms(fleet, plan, record))
        measured = RoundTime(finished.measured_ms, finished.batch_measured_ms)
        forecaster.observe(profiled, plan, forecast, record.spans, measured)


def _predicted_again(fleet: FleetProfile, plan: RoundPlan) -> RoundPlan:
    costs = Costs(fleet, plan.held)
    round_ms, batch_ms = predict(costs, plan.choices, plan.dispatch)
    spans, _ = Simulation(costs, plan.choices, plan.dispatch).timeline()
    return replace(plan, predicted_ms=round_ms, batch_predicted_ms=batch_ms, spans=spans, spans_complete=True)


def _halfway_ms(fleet: FleetProfile, plan: RoundPlan, record: RoundRecord) -> float:
    ends_ms = batch_ends_ms(record.spans)
    progress = Progress(fleet, plan, {client: len(own) for client, own in ends_ms.items()})
    for client, own in ends_ms.items():
        for done, end_ms in enumerate(own, 1):
            progress.note(client, done, end_ms)
    return progress.end_ms(record.summary.measured_ms / 2)
