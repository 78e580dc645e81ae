"""The coordinator's main loop: select, plan, train, aggregate, evaluate, commit.

Evaluating, committing and reporting a round are together called *finishing* it. That may be left until the next round
is under way, but always comes before the next is aggregated: a round that turns out unwanted has changed nothing.
"""

import contextlib
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from splitrt._clock import monotonic_ms
from splitrt._coordinator.aggregation.client_states import ClientStates
from splitrt._coordinator.aggregation.divergence import DivergedError, DivergenceWatch
from splitrt._coordinator.aggregation.global_model import GlobalModel
from splitrt._coordinator.aggregation.privacy_accounting import PrivacyLedger
from splitrt._coordinator.aggregation.strategy_runner import StrategyRunner
from splitrt._coordinator.evaluation.evaluator import Evaluation
from splitrt._coordinator.evaluation.stopping import is_complete
from splitrt._coordinator.evaluation.threads import Pace
from splitrt._coordinator.evaluation.validation import Validator
from splitrt._coordinator.fleet.live_fleet import LiveFleet, StoppedError
from splitrt._coordinator.fleet.quorum import Quorum
from splitrt._coordinator.interrupts import HeldInterrupts
from splitrt._coordinator.overlap import Overlap, SlowEvaluationError
from splitrt._coordinator.plans.estimate import RunEstimate, deadline_warnings
from splitrt._coordinator.plans.round_planner import RoundPlanner, WavePlans
from splitrt._coordinator.reloading import Reloader
from splitrt._coordinator.reporting.reporter import Reporter
from splitrt._coordinator.rounds.absences import Absences
from splitrt._coordinator.rounds.lr_schedule import Schedule
from splitrt._coordinator.rounds.record import TrainedRound, round_record
from splitrt._coordinator.rounds.round import RoundMachine
from splitrt._coordinator.rounds.span_log import SpanLog
from splitrt._coordinator.rounds.wave import RoundTerms
from splitrt._errors import RunError, SplitrtError
from splitrt._job.combinations import approximations, left_out_in_words
from splitrt._planning.round.simulation import RoundTime
from splitrt._runs.records import RoundRecord, add_figures
from splitrt._runs.writer import RunWriter
from splitrt._types.figures import Figures
from splitrt._types.spans import COORDINATOR, Span
from splitrt._units import format_ms
from splitrt._words import some
from splitrt.planners import Planner

#: The run fails when a round falls short of `train.min_clients` this often in a row with the same devices.
_TRIES = 3
#: And after this many tries in all, as when a device crashes in each of them and comes back.
_MOST_TRIES = 10
_RESUME = "Mend that, or lower train.min_clients, and continue with --resume."


class _CompleteError(Exception):
    """The round that was just finished is the run's last, so any that was begun after it is dropped."""


@dataclass
class _Unfinished:
    """A round that is aggregated, and not yet committed."""

    trained: TrainedRound
    record: RoundRecord
    #: Its validation is still to come.
    needs_fleet: bool = True


@dataclass
class Trainer:
    """Runs the rounds. `process.py` makes its parts, each of which has one job."""

    run: RunWriter
    model: GlobalModel
    states: ClientStates
    evaluation: Evaluation
    strategy: StrategyRunner
    planner: str | Planner
    schedule: Schedule | None
    privacy: PrivacyLedger
    quorum: Quorum
    fleet: LiveFleet
    reporter: Reporter

    def __post_init__(self) -> None:
        self._cutting, self._registry = self.model.cutting, self.fleet.registry
        self._job = self._cutting.job
        self._divergence = DivergenceWatch(self.run, self.reporter.warn)
        #: How often the present round has fallen short, by the devices that were there.
        self._shortfalls: dict[frozenset[str], int] = {}
        #: How many clients must finish the present round. Trying it again with fewer does not lower that.
        self._least = 0
        self._tries = 0
        self._said_overloaded = False
        self._absences = Absences((client.name for client in self._job.clients), self._registry)
        self._reloader = Reloader(self.model, self.fleet, self.evaluation, self.run, self.reporter)
        self._overlap = Overlap(self._registry, self.model.size_bytes, allowed=self._rounds_are_independent())
        self._unfinished: _Unfinished | None = None

    def train(self) -> None:
        try:
            if self.run.rounds and not self.run.rounds[-1].evaluated:
                # The best model, patience and a schedule go by its figures, as they would have without the break.
                self.run.add_figures(self._evaluate(len(self.run.rounds)))
                self._reloader.rank(self.run.rounds[-1])
                self.reporter.round_finished(self.run.rounds[-1])
            if self._is_complete():
                return
            self._cut_and_profile()
            if not self.reporter.watcher.trains:
                self.reporter.watcher.estimated(self._estimate())
                raise StoppedError
            with contextlib.suppress(_CompleteError), self._keeping_unfinished():
                while True:
                    self._run_round(len(self.run.rounds) + bool(self._unfinished) + 1)
        except DivergedError as error:
            raise self._divergence.give_up(error) from None

    def _is_complete(self) -> bool:
        return is_complete(self._job.train, self.run.rounds, self.run.ranked_from)

    def _run_round(self, number: int) -> None:
        clients, absent = self._select(number)
        self.privacy.count_labels({each.name: each.dataset.label_draw for each in self._registry.ready("client")})
        self.states.broadcast = self.strategy.broadcast(number)
        began_ms, began_cpu_s = monotonic_ms(), time.process_time()
        plans = self._plan(number, [client for client in clients if client not in absent])
        outcome, spans = self._train(number, plans)  # After this, the round before is finished.
        self._divergence.check_start(outcome.losses())
        stalled = self.fleet.has_stalled
        if stalled and outcome.left_out:
            return self._try_again(number, "the coordinator stood still, and its devices may have given it up")
        if len(outcome.averaged) < self._least and outcome.left_out.keys() & self._registry.without_data():
            return self._begin_again(number, "its data changed while it trained")
        if len(outcome.averaged) < self._least:
            return self._fall_short(number, outcome, absent)

        with HeldInterrupts():
            # The round's clock stands still while it waits for the one before to be finished.
            aggregating_ms = monotonic_ms() - spans.waited_ms
            self.reporter.warn(*(text for upload in outcome.uploads for text in upload.warnings))
            personal_mean = self.states.take(number, outcome.uploads)
            self.model.update(self.strategy.aggregate(number, outcome.uploads, outcome.samples()) | personal_mean)
            ended_ms, cpu_ms = monotonic_ms() - spans.waited_ms, (time.process_time() - began_cpu_s) * 1e3
            spans.add(Span("average", COORDINATOR, aggregating_ms, ended_ms))
            halfway_ms = self.fleet.end_round(ended_ms)
            self._divergence.check_training(number, outcome.averaged_losses(), outcome.left_out)
            trained = TrainedRound(number, plans, outcome, spans, began_ms, ended_ms, cpu_ms, halfway_ms, absent)
            record = round_record(trained, self._absences.samples(trained.left_out))
            self._unfinished = _Unfinished(trained, record)

        self._shortfalls, self._least, self._tries = {}, 0, 0
        self._finish_or_leave(self._unfinished)
        if trained.went_as_planned() and not stalled:
            self._planner.learn(plans, record.spans, RoundTime(trained.measured_ms, record.summary.batch_measured_ms))

    def _estimate(self) -> RunEstimate:
        train, plans = self._job.train, self._plan(1, self._select(1)[0])
        self._announce(1, plans)
        self.fleet.show("timing the evaluation")
        began_ms = monotonic_ms()
        figures = self._figures()
        evaluation_ms = monotonic_ms() - began_ms if figures else 0.0
        warnings = deadline_warnings(plans, train.round_deadline_s)
        return RunEstimate(plans, train.rounds, evaluation_ms, self._registry.sampled, warnings)

    def _rounds_are_independent(self) -> bool:
        """False if a plateau, or any code of the job's, may act on one round's figures before the next begins."""
        return not (
            (self.schedule and self.schedule.follows_figures)
            or self.reporter.acts_between_rounds
            or self._job.data.reload
            or self.strategy.selects
            or self.strategy.broadcasts
            or isinstance(self.planner, Planner)
        )

    def _cut_and_profile(self) -> None:
        datasets = self.quorum.gather()
        self._reloader.load_test()  # The wait for the clients' data may have been long.
        self.fleet.show("cutting the model")
        self._cutting.cut(datasets)
        if self._cutting.job is not self._job:
            self._take_settled_job()
        if settings := approximations(self._job):
            self.reporter.note(f"Not exact: the weights will differ from plain PyTorch's, by {', '.join(settings)}.")
        if self.schedule:
            self.schedule.check(self.run.rounds, datasets, self._figures)
        if held_home := self._cutting.outline.held_home:
            self.reporter.note(held_home)
        first_round = self.run.batch_sizes().changed_after() + 1
        self._planner = RoundPlanner(
            self._job, self.planner, self.states, self._registry, self.strategy.uploads, first_round
        )
        self.fleet.planner = self._planner
        self.quorum.profile()

    def _take_settled_job(self) -> None:
        """The model has turned out to exclude something that the preset gave."""
        for sentence in left_out_in_words(self._job, self._cutting.facts):
            self.reporter.event(sentence)
        self._job = self._cutting.job
        self.run.settle(self._cutting.facts)
        self.fleet.set_up_again()
        if self.schedule:
            self.schedule.job = self._job

    def _select(self, number: int) -> tuple[list[str], dict[str, str]]:
        """The round's clients; and those that it has to do without, with the reason.

        An unfinished round is finished first if the fleet may keep this one waiting, or has news for the run folder.
        """
        self.fleet.wait(lambda: True, str)  # Takes in what has happened since the round.
        if self.fleet.has_stalled or not self._overlap.fleet_is_steady():
            self._finish()
        self._reloader.begin_round(number)
        clients, absent = self._choose(number)
        while not self._reloader.count(clients):
            clients, absent = self._choose(number)
        if not self._overlap.fleet_is_steady():
            self._finish()
        self._overlap.note_fleet()
        return clients, absent | self.quorum.unable(clients)

    def _choose(self, number: int) -> tuple[list[str], dict[str, str]]:
        if self._registry.without_data():  # They are no loss, so an earlier try may have asked for too many.
            self._least = 0
        available = self.quorum.available_clients()
        absent = self._absences.absent(available, self.fleet.absences())
        clients = self.strategy.select(number, available)
        self._least = max(self._least, self.quorum.least_of(len(clients), len(available)))
        if len(clients) < self._least:
            raise RunError(
                f"Round {number} needs {self._least} clients, and of those that are left, train.strategy selects "
                f"{len(clients)}. Start the others, and continue with --resume."
            )
        if not {each.name for each in self._registry.ready("client")}.issuperset(clients):
            self._finish()  # They are about to be profiled.
        self.quorum.prepare(clients)
        return clients, absent

    def _plan(self, number: int, clients: list[str]) -> WavePlans:
        self.fleet.show(f"planning round {number}")
        self.run.describe(self._cutting.classes, self._registry.hardware())
        self.run.store_columns(self.evaluation.columns.names)
        return self._planner.plan(clients, number)

    def _announce(self, number: int, plans: WavePlans) -> None:
        if plans.corrected:
            self.run.write_fleet(plans.corrected)
        if plans.hindrance:
            self.reporter.fault(f"Round {number} is planned by auto, at the file's cuts. {plans.hindrance}")
        elif plans.novelty == "changed":
            self.reporter.event(f"Round {number} has a new plan.")
        for plan in plans.plans if plans.novelty else ():
            self.reporter.watcher.planned(plan, [layer.name for layer in self._cutting.layers])
        if plans.novelty:
            low, high = map(format_ms, plans.interval)
            self.reporter.note(f"The 90% interval of round {number} is {low} to {high}.")

    def _train(self, number: int, plans: WavePlans) -> tuple[RoundMachine, SpanLog]:
        """An unfinished round is finished meanwhile. Only then is it known that this one is wanted, and announced."""

        def announce() -> None:
            self._announce(number, plans)
            for warning in deadline_warnings(plans, self._job.train.round_deadline_s) if plans.novelty else ():
                self.reporter.note(warning)

        def meanwhile(round_is_over: threading.Event) -> None:
            self._finish(self._overlap.giving_way(round_is_over))
            announce()

        if not self._unfinished:
            announce()
        activity = f"round {number} of {self._job.train.rounds}"
        return self.fleet.train(self._terms(number), plans, activity, meanwhile if self._unfinished else None)

    def _terms(self, number: int) -> RoundTerms:
        train, unfinished = self._job.train, [self._unfinished.record.summary] if self._unfinished else []
        return RoundTerms(
            round=number,
            lockstep=train.pace == "lockstep",
            deadline_ms=train.round_deadline_s and train.round_deadline_s * 1e3,
            classes=self._cutting.classes,
            precise=self.strategy.uploads.precise,
            check=self.strategy.uploads.check,
            pre_average=self.strategy.uploads.pre_average,
            schedule=self.schedule and self.schedule.after(self.run.rounds, *unfinished),
        )

    def _fall_short(self, number: int, outcome: RoundMachine, absent: dict[str, str]) -> None:
        shortfall = f"{len(outcome.averaged)} clients finished, and train.min_clients is {self._least}"
        devices = self._registry.device_keys()
        self._shortfalls[devices] = self._shortfalls.get(devices, 0) + 1
        if self._shortfalls[devices] >= _TRIES:
            self._divergence.check_shortfall(number, outcome.left_out)
            reasons = [f"{client}: {reason.rstrip('.')}." for client, reason in (outcome.left_out | absent).items()]
            raise RunError(f"Round {number} failed {_TRIES} times: {shortfall}. {' '.join([*reasons[:3], _RESUME])}")
        self._try_again(number, shortfall)

    def _try_again(self, number: int, reason: str) -> None:
        self._tries += 1
        if self._tries >= _MOST_TRIES:
            raise RunError(f"Round {number} failed {_MOST_TRIES} times: {reason}. {_RESUME}")
        self._begin_again(number, reason)

    def _begin_again(self, number: int, reason: str) -> None:
        self.reporter.fault(f"Round {number} does not count, and is tried again: {reason}.")
        self.fleet.end_round(monotonic_ms())

    def _figures(self, pace: Pace | None = None) -> Figures | None:
        return self.evaluation.evaluate(self.model.state, self._cutting.classes, pace)

    def _evaluate(self, number: int, pace: Pace | None = None) -> Figures | None:
        if not self.fleet.is_training:
            self.fleet.show(f"evaluating round {number}")
        figures = self._reloader.evaluate(number, lambda: self._figures(pace))
        self._divergence.check_figures(number, figures)
        return figures

    def _validate(self, unfinished: _Unfinished) -> None:
        """All of finishing that needs the fleet, or belongs to the time before the next round."""
        trained, record, unfinished.needs_fleet = unfinished.trained, unfinished.record, False
        validator = Validator(self._cutting, self.fleet, self.reporter.warn)
        try:
            for _ in range(_TRIES):
                validate = partial(validator.validate, self._terms(trained.number), trained.outcome)
                record.summary.validation = validate()
                record.summary.global_validation = validate(personal=False) if self.model.local else None
                if not (self._job.data.validate and self.quorum.regroup()):
                    break
                self.quorum.prepare(trained.outcome.averaged)
            self._mention_overload(trained.overloaded_devices())
        finally:
            record.events = self.reporter.take_events()

    def _finish_or_leave(self, unfinished: _Unfinished) -> None:
        """Finish the round now, unless that takes long and can be done while the next trains."""
        if unfinished.trained.number >= self._job.train.rounds:
            return self._finish()
        if not self._overlap.pays:
            with contextlib.suppress(SlowEvaluationError):
                return self._finish(self._overlap.break_off_if_slow())
        self._validate(unfinished)

    def _finish(self, pace: Pace | None = None) -> None:
        """Evaluate, commit and report the unfinished round, if there is one."""
        if (unfinished := self._unfinished) is None:
            return
        summary = unfinished.record.summary
        try:
            add_figures(summary, self._evaluate(summary.round, pace))
            if unfinished.needs_fleet:
                self._validate(unfinished)
        except DivergedError:
            self._unfinished = None
            raise
        except Exception:
            self._commit()
            raise
        self._commit()
        for statement in self.privacy.news():
            self.reporter.note(f"Privacy: {statement}")
        if self._is_complete():
            raise _CompleteError

    @contextlib.contextmanager
    def _keeping_unfinished(self) -> Iterator[None]:
        """Whatever ends the run, an aggregated round is committed, unless it has diverged. Ctrl-C costs its figures."""
        try:
            try:
                yield
            except Exception:
                self._finish()  # What went wrong came after that round, and does not matter if it is the last.
                raise
        finally:
            self._commit()

    def _commit(self) -> None:
        if self._unfinished is None:
            return
        with HeldInterrupts():
            unfinished, self._unfinished = self._unfinished, None
            record, finished = unfinished.record, unfinished.record.summary
            if unfinished.needs_fleet:
                record.events = self.reporter.take_events()
            self._reloader.rank(finished)
            model, base = self.model.saved()
            commit = partial(self.run.commit, base=base, clients=self.states.digests, local=self.model.local_keys())
            try:
                strategy_state = self.strategy.save()
            except SplitrtError:
                commit(record, model, None, resumable=False)
                raise
            commit(record, model, strategy_state)
        if finished.evaluated:
            self.reporter.round_finished(finished)
        else:
            self.reporter.note(f"The model of round {finished.round} is saved, and --resume will evaluate it.")

    def _mention_overload(self, devices: list[str]) -> None:
        if devices and not self._said_overloaded:
            self._said_overloaded = True
            fix = " Free some cores, or raise the slowdowns." if self._job.emulated else ""
            self.reporter.fault(
                f"The machine of {some(devices)} was too busy to keep up, so rounds take longer than with a core for "
                f"each device.{fix}"
            )
