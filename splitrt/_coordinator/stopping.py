"""When a run has trained enough."""

from collections.abc import Sequence

from splitrt._errors import InputError
from splitrt._job.settings import Job, TrainSettings
from splitrt._runs.best import best_round
from splitrt._runs.records import Round


def check_stopping(job: Job) -> None:
    if job.train.stop_at is None:
        return
    if job.data.test is None and job.data.validate is None:
        raise InputError("train.stop_at is a test accuracy, but the job has no data.test. Add one, or drop stop_at.")
    if job.train.metric is None and not 0 <= job.train.stop_at <= 1:
        raise InputError(f"train.stop_at = {job.train.stop_at:g} is no accuracy. Write a share, such as 0.85.")


def early_stop(train: TrainSettings, rounds: Sequence[Round]) -> str | None:
    """Why the run ends after these rounds. It depends on nothing else, so a resumed run decides the same."""
    if not rounds:
        return None
    accuracy = held_out_accuracy(rounds[-1])
    if train.stop_at is not None and accuracy is not None and accuracy >= train.stop_at:
        return f"Round {len(rounds)} reached {accuracy:.4g}, and train.stop_at is {train.stop_at:g}."
    if train.patience is not None:
        best = best_round(rounds, train).round
        if len(rounds) - best >= train.patience:
            return f"No model has been better than that of round {best}, and train.patience is {train.patience}."
    return None


def held_out_accuracy(finished: Round) -> float | None:
    if finished.test_accuracy is None and finished.validation:
        return finished.validation.accuracy
    return finished.test_accuracy


def is_complete(train: TrainSettings, rounds: Sequence[Round]) -> bool:
    return len(rounds) >= train.rounds or early_stop(train, rounds) is not None
