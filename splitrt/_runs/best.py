"""Which round has the best model. Figures are ranked together only if they were taken on the same data."""

from collections.abc import Callable, Sequence

from splitrt._job.settings import TrainSettings
from splitrt._runs.records import Round


def best_round(rounds: Sequence[Round], train: TrainSettings) -> Round:
    """Of equals, the earliest is the best."""
    scores = ranking(rounds, train)
    best = max(scores, key=scores.__getitem__, default=rounds[-1].round)
    return next(each for each in rounds if each.round == best)


def ranking(rounds: Sequence[Round], train: TrainSettings) -> dict[int, float]:
    """By number, a score for the rounds that are ranked with the last: the test's, else validation's, else training's.

    A job's own metric may be a score or an error, and nothing says which. The loss decides in its place.
    A round that lacks the figure has no score.
    """
    has_accuracy = train.metric is None
    figures: list[tuple[Callable[[Round], float | None], int]] = [
        (lambda each: each.test_accuracy if has_accuracy else None, 1),
        (lambda each: each.test_loss, -1),
        (lambda each: each.validation.accuracy if each.validation and has_accuracy else None, 1),
        (lambda each: each.validation.loss if each.validation else None, -1),
        (lambda each: each.train_loss, -1),
    ]
    ranked = [each for each in rounds if each.evaluated and each.round >= rounds[-1].ranked_from]
    for figure, sign in figures:
        if scores := {each.round: sign * value for each in ranked if (value := figure(each)) is not None}:
            return scores
    return {}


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
