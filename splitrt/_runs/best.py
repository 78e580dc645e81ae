"""Which round has the best model. Figures are compared only if they were taken on the same data."""

from collections.abc import Sequence
from typing import NamedTuple

from splitrt._job.settings import TrainSettings
from splitrt._runs.records import Round
from splitrt._runs.round_table import model_figures

#: The first of these figures that any round has decides. The sign makes the best one the greatest.
_SIGNS = {"test_accuracy": 1, "test_loss": -1, "validation_accuracy": 1, "validation_loss": -1, "train_loss": -1}


class Lead(NamedTuple):
    """The best round by one figure. Of equals, that is the earliest."""

    round: int
    score: float
    #: How many later rounds had that figure too.
    beaten: int = 0


class Ranking:
    """Of the rounds that are ranked with the last one added."""

    def __init__(self) -> None:
        self._ranked_from = 1
        self._leads: dict[str, Lead] = {}

    def add(self, finished: Round) -> None:
        if finished.ranked_from != self._ranked_from:
            self._ranked_from, self._leads = finished.ranked_from, {}
        if again := finished.best_again:
            for figure in ("test_accuracy", "test_loss"):
                lead = self._leads.pop(figure, None)
                if (value := getattr(again, figure)) is not None:
                    self._leads[figure] = Lead(again.round, _SIGNS[figure] * value, lead.beaten if lead else 0)
        for figure, value in model_figures(finished).items() if finished.evaluated else ():
            if figure in _SIGNS:
                lead, own = self._leads.get(figure), Lead(finished.round, _SIGNS[figure] * value)
                self._leads[figure] = lead._replace(beaten=lead.beaten + 1) if lead and own.score <= lead.score else own

    def has(self, figure: str) -> bool:
        return figure in self._leads

    def lead(self, train: TrainSettings) -> Lead | None:
        """A job's own metric may be a score or an error, and nothing says which. The loss decides in its place."""
        figures = (each for each in _SIGNS if train.metric is None or each.endswith("loss"))
        return next(filter(None, map(self._leads.get, figures)), None)


def best_round(rounds: Sequence[Round], train: TrainSettings) -> Round:
    """The last, if none has a figure."""
    ranking = Ranking()
    for each in rounds:
        ranking.add(each)
    lead = ranking.lead(train)
    return next((each for each in rounds if lead and each.round == lead.round), rounds[-1])


def has_other_test_data(finished: Round) -> bool:
    """Than the round before."""
    return 1 < finished.round == finished.ranked_from or finished.best_again is not None


def is_tested(finished: Round) -> bool:
    return finished.test_loss is not None or finished.test_accuracy is not None


def shows_other_data(earlier: Sequence[Round], latest: Round) -> bool:
    """Whether the clients' own samples rank these rounds, and are no longer those that they were."""
    if any(map(is_tested, [*earlier, latest])):
        return False
    before = {name: count for each in earlier for name, count in _held_out(each).items()}
    if not before:
        return bool(latest.new_data)
    return any(before.get(name, count) != count for name, count in _held_out(latest).items())


def _held_out(finished: Round) -> dict[str, int]:
    return {name: each.samples for name, each in finished.validation.clients.items()} if finished.validation else {}
