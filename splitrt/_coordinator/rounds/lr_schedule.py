"""Where each client stands in the run's schedule. That follows from the committed rounds alone, so a round that is
redone or resumed gets the same rates."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial

from msgspec.structs import replace
from torch import nn

from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.combinations import Fact, settle
from splitrt._job.settings import Job
from splitrt._runs.records import Round
from splitrt._training.lightning import adopt_lightning
from splitrt._training.schedules import RateTable, ScheduleSource, named_schedule
from splitrt._transport import limits
from splitrt._transport.messages import SHARED, DataSummary, Placement
from splitrt._types.figures import BestAgain, Figures
from splitrt._types.rates import Rates

#: A schedule is tried on this many steps beforehand. Later ones are worked out when they come.
_TRIED_STEPS = 10_000
#: A number takes nine bytes in a message, and the rest of an order needs room too.
_MOST_RATES = limits.HEADER_BYTES // 10


def settle_schedule(
    job: Job, code: Code, model: nn.Module, *, by_round: bool = False, resized_after: int = 0
) -> tuple[Job, "Schedule | None"]:
    """The job with the optimizer that it is to train with, and its schedule.

    `by_round` is for a run that began with every schedule stepped by the round, and none taken from its model.
    `resized_after` is the last round with other batch sizes.
    """
    job, source = (job, None) if by_round else adopt_lightning(job, model)
    source = named_schedule(job.train, code) or source
    if source is None:
        return settle(job, {Fact.SCHEDULE: ""}), None
    source = source._replace(every="round") if by_round else source
    schedule = Schedule(job, source, may_overrun=by_round, resized_after=resized_after)
    job = schedule.job
    if (momentum := schedule.first_momentum) and not job.train.optimizer.get("momentum"):
        # A cycle gives plain SGD a momentum, and plans must count the memory for it.
        job = replace(job, train=replace(job.train, optimizer=job.train.optimizer | {"momentum": momentum}))
    return job, schedule


class Schedule:
    """The `RoundRates` of the round that follows those given to `after`."""

    def __init__(self, job: Job, source: ScheduleSource, *, may_overrun: bool = False, resized_after: int = 0) -> None:
        self._source, self._may_overrun = source, may_overrun
        #: Until the clients have told their lengths, any long run will do.
        self._table = RateTable(source, job.train, _TRIED_STEPS)
        #: By a client's steps in the run, where the schedule is made to fit them.
        self._fitted_tables: dict[int, RateTable] = {}
        every = job.train.schedule_every or source.every or ("step" if self._table.is_cyclic else "round")
        self._by_step = every == "step"
        #: The rounds whose steps are counted, and those whose figures a plateau has had.
        self._rounds = self._followed = 0
        self._most_steps = 0
        self._again: BestAgain | None = None
        #: By client, and by each helper that has had a shared part-2.
        self._steps: Counter[str] = Counter()
        #: The last round with other batch sizes, and the steps until then, which say nothing of those to come.
        self._resized_after, self._earlier_steps = resized_after, Counter[str]()
        holds = {Fact.SCHEDULE_BY_STEP: self._by_step, Fact.PLATEAU: self._table.plateaus}
        holds[Fact.SCHEDULE_FITS_DATA] = source.reads_length and not job.train.batches_per_round
        self.job = settle(job, {fact: source.name if is_so else "" for fact, is_so in holds.items()})
        if not (self._by_step or source.reads_length):
            self._try(self._table, job.train.rounds, "The run has {:,} rounds")

    @property
    def first_momentum(self) -> float | None:
        return next((curve.values[0] for curve in self._table.rates(0, 1) if curve.option == "momentum"), None)

    @property
    def follows_figures(self) -> bool:
        return bool(self._table.plateaus)

    def check(
        self, rounds: Sequence[Round], datasets: Mapping[str, DataSummary], evaluate: Callable[[], Figures | None]
    ) -> None:
        """Before training, refuse a schedule that would run out, or that would have no figure to follow."""
        self.after(rounds)
        rounds_left = self.job.train.rounds - self._rounds
        for client, dataset in datasets.items():
            steps = self._steps_in(sum(count for count, _ in dataset.batches))
            self._most_steps = max(self._most_steps, steps)
            if self._by_step:
                needed = self._steps[client] + rounds_left * steps
                self._try(self._table_for(steps, client), needed, f"Over all rounds, {client} can take {{:,}} steps")
            else:
                self._try(self._table_for(steps, client), self.job.train.rounds, "The run has {:,} rounds")
        if self.job.train.metric is None and any(each.mode == "max" for each in self._table.plateaus):
            accuracy = "data.test" if (figures := evaluate()) and figures.accuracy is not None else ""
            settle(self.job, {Fact.PLATEAU_OF_ACCURACY: self._source.name, Fact.ACCURACY: accuracy})

    def after(self, rounds: Sequence[Round], *unfinished: Round) -> "Schedule":
        """Take in the rounds that are new. One that is not yet committed has no figure for a plateau."""
        new = [*rounds[self._rounds :], *unfinished[max(0, self._rounds - len(rounds)) :]]
        for number, finished in enumerate(new, self._rounds + 1):
            for helper in finished.steps.keys() - finished.assignment.keys():
                clients = [client for client, own in finished.assignment.items() if own == helper]
                self._steps[helper] = self._shared_position(helper, clients)
            # The first release counted only batches.
            self._steps.update(finished.steps or {name: self._steps_in(n) for name, n in finished.batches.items()})
            if number == self._resized_after:
                self._earlier_steps = self._steps.copy()
        self._rounds = len(rounds) + len(unfinished)
        for finished in rounds[self._followed :] if self._table.plateaus else ():
            if finished is rounds[-1] and not finished.evaluated:
                break
            self._followed += 1
            if finished.ranked_from == self._followed:
                self._table.forget_figures()
            elif again := finished.best_again:
                before = self._again if self._again and self._again.round == again.round else rounds[again.round - 1]
                self._table.rescale_best(partial(_figure, before), partial(_figure, again))
                self._again = again
            self._table.step(partial(_figure, finished))
        return self

    def for_client(self, placement: Placement) -> Rates:
        steps = self._steps_in(placement.batches)
        table = self._table_for(steps, placement.client)
        rates = self._rates(table, placement.client, self._steps[placement.client], steps)
        self._require_room([rates])
        return rates

    def for_helper(self, placements: Sequence[Placement]) -> dict[str, Rates]:
        if self.job.train.variant == "v2" and placements:
            helper, steps = placements[0].helper, self._steps_in(max(each.batches for each in placements))
            self._most_steps = max(self._most_steps, steps)
            clients = [each.client for each in placements]
            table = self._table_for(self._most_steps, helper, *clients)
            rates = {SHARED: self._rates(table, helper, self._shared_position(helper, clients), steps)}
        else:
            rates = {each.client: self.for_client(each) for each in placements}
        self._require_room(list(rates.values()))
        return rates

    def _shared_position(self, helper: str, clients: Sequence[str]) -> int:
        """A helper that has been idle, or is new, must not take the part back to the warm-up."""
        return max(self._steps[name] for name in (helper, *clients))

    def _steps_in(self, batches: int) -> int:
        return math.ceil(batches / self.job.train.accumulate)

    def _table_for(self, steps: int, *devices: str) -> RateTable:
        if not self._source.reads_length or self._table.plateaus:
            return self._table
        length = max(self._earlier_steps[name] for name in devices)
        length += steps * (self.job.train.rounds - self._resized_after)
        if length not in self._fitted_tables:
            self._fitted_tables[length] = RateTable(self._source, self.job.train, length)
        return self._fitted_tables[length]

    def _rates(self, table: RateTable, device: str, first: int, steps: int) -> Rates:
        if not self._by_step:
            return table.rates(self._rounds, 1)
        self._require_length(table, first + steps, f"By the end of this round, {device} takes {{:,}} steps")
        return table.rates(first, steps)

    def _try(self, table: RateTable, needed: int, demand: str) -> None:
        self._require_length(table, needed, demand)
        if not table.plateaus:
            table.rates(min(needed, _TRIED_STEPS), 0)

    def _require_length(self, table: RateTable, needed: int, demand: str) -> None:
        if table.length is not None and needed > table.length and not self._may_overrun:
            fix = ', or set train.schedule_every = "round" if it counts rounds' if self._by_step else ""
            raise InputError(
                f"{self._source.name}: OneCycleLR ends after {table.length:,} steps. "
                f"{demand.replace('{:,}', f'{needed:,}')}. Raise its total_steps{fix}."
            )

    def _require_room(self, rates: Sequence[Rates]) -> None:
        if sum(len(curve.values) for each in rates for curve in each) > _MOST_RATES:
            raise InputError(
                f"{self._source.name} sets more than {_MOST_RATES:,} rates on one device in a round, which is the "
                "limit. Make the rounds shorter with train.batches_per_round."
            )


def _figure(finished: Round | BestAgain, mode: str) -> float | None:
    return finished.test_loss if mode == "min" else finished.test_accuracy
