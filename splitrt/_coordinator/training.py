"""The coordinator's main loop: plan, train, average, evaluate, commit."""

import statistics
import time
from collections import Counter

from splitrt._clock import monotonic_ms
from splitrt._coordinator.global_model import GlobalModel, weighted_mean
from splitrt._coordinator.live_fleet import LiveFleet
from splitrt._coordinator.muster import Muster
from splitrt._coordinator.round import Round
from splitrt._coordinator.strategist import Strategy
from splitrt._coordinator.timeline import Timeline
from splitrt._coordinator.watcher import Watcher
from splitrt._errors import RunError
from splitrt._job.settings import Job
from splitrt._runs import records
from splitrt._runs.writer import RunWriter
from splitrt._types.round_plan import Choices
from splitrt._types.spans import COORDINATOR, Span
from splitrt._words import some

#: The run fails when a round falls short of `train.min_clients` this often in a row with the same devices.
_TRIES = 3


class Training:
    def __init__(self, job: Job, model: GlobalModel, fleet: LiveFleet, run: RunWriter, watcher: Watcher) -> None:
        self._job, self._model, self._fleet, self._run, self._watcher = job, model, fleet, run, watcher
        self._muster = Muster(job, fleet)
        self._choices: list[Choices] | None = None
        self._shortfalls: Counter[frozenset[str]] = Counter()
        self._warned = False

    def run(self, resumed: bool, others_may_come: bool) -> None:
        job, model, fleet, run = self._job, self._model, self._fleet, self._run
        self._muster.gather(resumed, others_may_come)
        while (number := len(run.rounds) + 1) <= job.train.rounds:
            self._muster.before_round()
            began_ms, began_cpu_s = monotonic_ms(), time.process_time()
            strategy = self._plan(number)
            outcome, timeline = fleet.train_round(number, strategy)
            if len(outcome.averaged) < job.train.min_clients:
                self._fall_short(number, outcome)
                continue
            averaging_ms = monotonic_ms()
            model.average(outcome.updates)
            timeline.add(Span("average", COORDINATOR, averaging_ms, ended_ms := monotonic_ms()))
            cpu_ms = (time.process_time() - began_cpu_s) * 1e3
            fleet.rest()
            summary = self._summarise(number, strategy, outcome, timeline, ended_ms - timeline.began_ms)
            record = records.RoundRecord(
                summary=summary,
                plans=strategy.plans,
                spans=timeline.spans(),
                spans_complete=timeline.complete,
                usage=timeline.usage,
                events=fleet.events,
                planning_ms=timeline.began_ms - began_ms,
                coordinator_cpu_ms=cpu_ms,
            )
            self._commit(record)
            if len(outcome.waves) == 1 and not outcome.left_out:
                fleet.strategist.learn(strategy, record.spans)

    def _plan(self, number: int) -> Strategy:
        fleet = self._fleet
        fleet.show(f"planning round {number}")
        hardware = {name: member.measured.hardware for name, member in fleet.roster.members.items() if member.measured}
        self._run.describe(fleet.briefing.classes, hardware)
        # A fleet that does not fit from the outset is the user's to mend. After a fault, the run makes do.
        strategy = fleet.strategist.plan(all_or_nothing=self._choices is None and not self._run.rounds)
        self._run.write_fleet(strategy.corrected)
        choices = [plan.choices for plan in strategy.plans]
        if choices != self._choices:
            if self._choices is not None:
                fleet.report(f"Round {number} has a new plan.", fault=False)
            for plan in strategy.plans:
                self._watcher.planned(plan, [layer.name for layer in self._model.layers])
        self._choices = choices
        return strategy

    def _fall_short(self, number: int, outcome: Round) -> None:
        fleet = self._fleet
        shortfall = f"{len(outcome.averaged)} clients finished, and train.min_clients is {self._job.train.min_clients}"
        devices = frozenset(member.joined.key for member in fleet.roster.members.values())
        self._shortfalls[devices] += 1
        if self._shortfalls[devices] >= _TRIES:
            reasons = [f"{client}: {reason.rstrip('.')}." for client, reason in outcome.left_out.items()]
            raise RunError(f"Round {number} failed {_TRIES} times: {shortfall}. {' '.join(reasons[:3])}")
        fleet.report(f"Round {number} does not count, and is tried again: {shortfall}.")
        fleet.rest()

    def _summarise(
        self, number: int, strategy: Strategy, outcome: Round, timeline: Timeline, measured_ms: float
    ) -> records.Round:
        self._fleet.show(f"evaluating round {number}")
        accuracy, test_loss = self._model.evaluate(self._fleet.briefing.classes)
        lanes = dict(sorted(outcome.averaged.items()))
        losses = {client: losses for wave in outcome.waves for client, losses in wave.losses.items()}
        makespans_ms = [makespan_ms for wave in outcome.waves for makespan_ms in wave.batch_makespans_ms]
        batches_ms = [plan.batch_predicted_ms for plan in strategy.plans if plan.batch_predicted_ms is not None]
        return records.Round(
            round=number,
            clients=list(lanes),
            cuts={client: lane.cuts for client, lane in lanes.items()},
            assignment={client: lane.helper for client, lane in lanes.items()},
            codecs={client: lane.codec for client, lane in lanes.items()},
            predicted_ms=sum(plan.predicted_ms for plan in strategy.plans),
            measured_ms=measured_ms,
            batch_predicted_ms=statistics.fmean(batches_ms) if batches_ms else None,
            batch_measured_ms=statistics.fmean(makespans_ms) if makespans_ms else None,
            train_loss=weighted_mean(loss for client in lanes for loss in losses[client]),
            test_accuracy=accuracy,
            test_loss=test_loss,
            bytes=round(timeline.size_bytes),
            left_out=outcome.left_out,
            overloaded=self._overloaded(timeline, measured_ms),
        )

    def _overloaded(self, timeline: Timeline, measured_ms: float) -> bool:
        behind = timeline.fell_behind(measured_ms)
        if behind and not self._warned:
            self._warned = True
            fix = "Free some cores, or raise the slowdowns" if self._job.emulated else "Give each device its own cores"
            self._fleet.report(
                f"The machine of {some(behind)} was too busy to keep up, so measured times are too long. {fix}."
            )
        return bool(behind)

    def _commit(self, record: records.RoundRecord) -> None:
        self._run.commit(record, self._model.export())
        self._fleet.events = []
        self._shortfalls.clear()
        self._watcher.round_finished(record.summary, self._job.train.rounds)
