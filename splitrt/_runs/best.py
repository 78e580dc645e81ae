"""Which round has the best model."""

from collections.abc import Callable, Sequence

from splitrt._job.settings import TrainSettings
from splitrt._runs.records import Round


def best_round(rounds: Sequence[Round], train: TrainSettings) -> Round:
    """By the test figure, else by validation, else by the training loss. Of equals, the earliest is the best.

    A job's own metric may be a score or an error, and nothing says which. The loss decides in its place.
    """
    has_accuracy = train.metric is None
    figures: list[tuple[Callable[[Round], float | None], int]] = [
        (lambda each: each.test_accuracy if has_accuracy else None, 1),
        (lambda each: each.test_loss, -1),
        (lambda each: each.validation.accuracy if each.validation and has_accuracy else None, 1),
        (lambda each: each.validation.loss if each.validation else None, -1),
        (lambda each: each.train_loss, -1),
    ]
    for figure, sign in figures:
        scores = {place: sign * value for place, each in enumerate(rounds) if (value := figure(each)) is not None}
        # A resumed run may have dropped the data that earlier rounds were judged on.
        if len(rounds) - 1 in scores or (scores and figure is figures[-1][0]):
            return rounds[max(scores, key=scores.__getitem__)]
    return rounds[-1]
