"""Telling when training has diverged, and going back to the last round whose model was sound.

Losses are judged against the first loss of the run. The test loss is no guide to an explosion: it can be huge for a few
rounds in a sound run, until BatchNorm's statistics have caught up.
"""

import math
import statistics
from collections.abc import Mapping, Sequence

from splitrt._coordinator.reporting.watcher import Warn
from splitrt._errors import RunError
from splitrt._runs.writer import RunWriter
from splitrt._training.fedavg import weighted_mean
from splitrt._types.figures import Figures
from splitrt._words import some

#: How the coordinator and the helpers word it when they reject a client's weights.
NOT_FINITE = "NaN or infinity"
#: A round's mean loss of this many times the first is warned of.
_DOUBTFUL_RATIO = 10.0
#: The run ends when the median over its batches is this many times the first, which a few odd samples cannot cause.
_EXPLODED_RATIO = 1000.0
#: A first loss near zero, as of a trained model, must not make ordinary noise look like an explosion.
_LEAST_FIRST_LOSS = 1.0

#: By client, each batch's loss and size.
Losses = Mapping[str, Sequence[tuple[float, int]]]


class DivergedError(RunError):
    """Training cannot go on from here."""

    def __init__(self, round_number: int, symptom: str) -> None:
        super().__init__(f"Training diverged in round {round_number}: {symptom.rstrip('.')}.")


class DivergenceWatch:
    """Looks at each round before it is committed. It raises `DivergedError`, or warns where the run may yet recover."""

    def __init__(self, run: RunWriter, warn: Warn) -> None:
        self._run, self._warn = run, warn

    def check_start(self, losses: Losses) -> None:
        """Each client's first batch shows whether the model that the round began with was still sound."""
        first_losses = [abs(batches[0][0]) for batches in losses.values() if batches]
        finite = [loss for loss in first_losses if math.isfinite(loss)]
        if finite and self._run.first_loss is None:
            self._run.store_first_loss(max(finite))
        if not self._run.rounds or (finite and min(finite) <= _DOUBTFUL_RATIO * self._scale()):
            self._run.mark_sound()

    def check_shortfall(self, number: int, left_out: Mapping[str, str]) -> None:
        """For a round that keeps ending with too few clients."""
        if clients := _not_finite(left_out):
            raise DivergedError(number, f"the weights of {some(clients)} hold {NOT_FINITE}")

    def check_training(self, number: int, losses: Losses, left_out: Mapping[str, str]) -> None:
        finite = [(value, size) for own in losses.values() for value, size in own if math.isfinite(value)]
        if not any(losses.values()):  # The step passed over every batch.
            return
        if not finite:
            raise DivergedError(number, f"every batch's loss is {NOT_FINITE}")
        median = statistics.median(value for value, _ in finite)
        if median > _EXPLODED_RATIO * self._scale():
            raise DivergedError(number, f"the loss has grown from {self._run.first_loss or 0:.3g} to {median:.3g}")

        loss = weighted_mean(finite)
        symptoms = []
        if loss is not None and loss > _DOUBTFUL_RATIO * self._scale():
            symptoms.append(f"Training may have diverged: its loss grew to over {_DOUBTFUL_RATIO:g} times the first.")
        for client in _not_finite(left_out):
            symptoms.append(f"The training of {client} diverged to {NOT_FINITE}, so a round was averaged without it.")
        for client, own in losses.items():
            if not all(math.isfinite(value) for value, _ in own):
                symptoms.append(f"The training of {client} may have diverged: a batch's loss was {NOT_FINITE}.")
        self._run.store_diverged(bool(symptoms))
        advice = "Check the data, or go on with --resume and a lower train.optimizer.lr."
        self._warn(*(f"{symptom} {advice}" for symptom in symptoms))

    def check_figures(self, number: int, figures: Figures | None) -> None:
        rounds = self._run.rounds
        had_loss = rounds.ranking.has("test_loss") and rounds[-1].ranked_from == self._run.ranked_from
        if had_loss and figures and figures.samples and figures.loss is None:
            raise DivergedError(number, f"the test loss has become {NOT_FINITE}")

    def give_up(self, error: DivergedError) -> RunError:
        """Put the last sound round back. Returns the error to end the run with."""
        self._run.store_diverged(True)
        self._run.roll_back()
        kept = "No round was sound, so it starts again"
        if self._run.rounds:
            kept = f"The model of round {len(self._run.rounds)} is kept, and the run goes on from it"
        fix = "with --resume and a lower train.optimizer.lr, or train.clip_grad_norm"
        aside = f" The later rounds and their snapshots are in {self._run.set_aside}." if self._run.set_aside else ""
        return RunError(f"{error} {kept} {fix}.{aside}")

    def _scale(self) -> float:
        return max(_LEAST_FIRST_LOSS, self._run.first_loss or 0.0)


def _not_finite(left_out: Mapping[str, str]) -> list[str]:
    return sorted(client for client, reason in left_out.items() if NOT_FINITE in reason)
