"""When a run has trained enough."""

from collections.abc import Sequence

from splitrt._job.settings import TrainSettings
from splitrt._runs.best import best_round
from splitrt._runs.records import Round


def early_stop(train: TrainSettings, rounds: Sequence[Round]) -> str | None:
    """Why the run ends after these rounds. It depends on nothing else, so a resumed run decides the same."""
    if not rounds:
        return None
    accuracy = rounds[-1].test_accuracy
    if train.stop_at is not None and accuracy is not None and accuracy >= train.stop_at:
        return f"Round {len(rounds)} reached {accuracy:.4g}, and train.stop_at is {train.stop_at:g}."
    if train.patience is not None:
        best = best_round(rounds, train).round
        if len(rounds) - best >= train.patience:
            return f"No model has been better than that of round {best}, and train.patience is {train.patience}."
    return None


def is_complete(train: TrainSettings, rounds: Sequence[Round]) -> bool:
    return len(rounds) >= train.rounds or early_stop(train, rounds) is not None
