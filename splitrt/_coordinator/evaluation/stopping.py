"""When a run has trained enough."""

from splitrt._job.settings import TrainSettings
from splitrt._runs.round_log import RoundLog


def early_stop(train: TrainSettings, rounds: RoundLog, ranked_from: int = 1) -> str | None:
    """Why the run ends after these rounds. It depends on nothing else, so a resumed run decides the same.

    The figures of the rounds before `ranked_from` were taken on other data than the job has now.
    """
    if len(rounds) < ranked_from or not rounds[-1].evaluated:
        return None
    accuracy = rounds[-1].test_accuracy
    if train.stop_at is not None and accuracy is not None and accuracy >= train.stop_at:
        return f"Round {len(rounds)} reached {accuracy:.4g}, and train.stop_at is {train.stop_at:g}."
    if train.patience is not None and (lead := rounds.ranking.lead(train)) and lead.beaten >= train.patience:
        return f"No model has been better than that of round {lead.round}, and train.patience is {train.patience}."
    return None


def is_complete(train: TrainSettings, rounds: RoundLog, ranked_from: int = 1) -> bool:
    has_all = len(rounds) >= train.rounds and rounds[-1].evaluated
    return has_all or early_stop(train, rounds, ranked_from) is not None
