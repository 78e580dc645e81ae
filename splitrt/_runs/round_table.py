"""A run's rounds as rows of plain figures."""

from collections.abc import Sequence

from splitrt._runs.records import Round
from splitrt._table import Rows

#: Before the name of a job's own metric, so that it is never another figure's name.
METRIC_PREFIX = "metric_"


def model_figures(finished: Round) -> dict[str, float]:
    """How good the model was after this round, by every figure that the round has."""
    figures = {
        "test_accuracy": finished.test_accuracy,
        "test_loss": finished.test_loss,
        **{METRIC_PREFIX + name: figure for name, figure in finished.metrics.items()},
        **validation_figures(finished),
        "train_loss": finished.train_loss,
    }
    return {name: figure for name, figure in figures.items() if figure is not None}


def latest_figures(rounds: Sequence[Round]) -> dict[str, float]:
    """The last round may still be owed its evaluation."""
    return next((model_figures(each) for each in reversed(rounds) if each.evaluated), {})


def validation_figures(finished: Round) -> dict[str, float | None]:
    found = {"validation": finished.validation, "global_validation": finished.global_validation}
    return {
        f"{name}_{figure}": getattr(each, figure)
        for name, each in found.items()
        if each
        for figure in ("accuracy", "loss")
    }


def round_table(rounds: Sequence[Round]) -> Rows:
    """Every row has the same keys."""
    figures = [model_figures(each) for each in rounds]
    names = list(dict.fromkeys(name for each in figures for name in each))
    return Rows(
        {
            "round": each.round,
            **{name: own.get(name) for name in names},
            "measured_ms": each.measured_ms,
            "predicted_ms": each.predicted_ms,
            "bytes": each.bytes,
            "clients": len(each.clients),
        }
        for each, own in zip(rounds, figures, strict=True)
    )
