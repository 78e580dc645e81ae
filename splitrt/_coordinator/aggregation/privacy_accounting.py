"""Counting what a run reveals of its clients, and saying which guarantees hold."""

import math
from collections.abc import Iterable, Mapping
from decimal import ROUND_CEILING, Context
from pathlib import Path

import msgspec
import torch

from splitrt._coordinator.reporting.watcher import Warn
from splitrt._errors import InputError
from splitrt._files import write_atomic
from splitrt._job.settings import PrivacySettings
from splitrt._runs.checkpoints import writing
from splitrt._runs.privacy import Spending, spending_file
from splitrt._runs.records import read_record
from splitrt._types.guarantees import Guarantees
from splitrt._words import some
from splitrt.strategies import DPFedAvg

_SHOWN_DIGITS = 3
#: More than the relative rounding error of δ's terms and of ε. Both are raised by it, so that ε is never too small.
_ROUNDING = 1e-13
#: So many standard deviations from its mean, the normal distribution's tail is below the least float.
_FAR = 40.0


def gaussian_epsilon(exposure: float, delta: float) -> float:
    """The exact ε of Gaussian mechanisms whose 1 / noise² add up to `exposure`: together they are one such mechanism.

    Sampling earns no discount. That would need a secret sample, and a run's follows from a seed that every device has.
    """
    mu = math.sqrt(exposure)
    low, high = max(-mu / 2, -_FAR), _FAR
    if not mu or _log_delta(mu, low) <= math.log(delta):
        return 0.0
    while (middle := (low + high) / 2) not in (low, high):
        low, high = (low, middle) if _log_delta(mu, middle) <= math.log(delta) else (middle, high)
    return mu * (high + mu / 2) * (1 + _ROUNDING)


def _log_delta(mu: float, t: float) -> float:
    """At ε = μ(t + μ/2), a Gaussian mechanism has δ = Φ(-t) - e^ε Φ(-t - μ) (Balle and Wang, 2018, Theorem 8).

    Both terms have the factor exp(-t²/2). With that taken out, neither overflows or vanishes for a large ε.
    """
    first, second = torch.special.erfcx(torch.tensor([t, t + mu], dtype=torch.float64) / math.sqrt(2)).tolist()
    return math.log((first * (1 + _ROUNDING) - second) / 2) - t * t / 2


class PrivacyLedger:
    """Keeps `privacy.json`. Whatever may reveal something is entered first, so that no kill can leave it uncounted."""

    def __init__(
        self, run: Path, privacy: PrivacySettings, strategy: DPFedAvg | None, warn: Warn, *, has_rounds: bool
    ) -> None:
        self._file, self._label_epsilon, self._strategy = spending_file(run), privacy.label_epsilon, strategy
        self._spending = Spending()
        self._told: list[str] = []
        self._warn = warn
        if self._file.exists():
            self._spending = read_record(self._file, Spending)
            self._save()  # A run without a round may have been resumed with other settings.
        elif has_rounds and (strategy or self._label_epsilon):
            raise InputError(f"{self._file} is missing, so the run's ε cannot be counted on. Restore it from a copy.")

    def news(self) -> list[str]:
        """The guarantees that have changed since the last call, in sentences."""
        told, guarantees = self._told, self._spending.guarantees
        self._told = guarantees.statements if guarantees else []
        return [statement for statement in self._told if statement not in told]

    def count_labels(self, draws: Mapping[str, str]) -> None:
        """Before these clients train. `draws` has the name of each one's draw of its labels."""
        if self._label_epsilon is None:
            return
        for client, draw in draws.items():
            own = self._spending.label_draws.setdefault(client, {})
            own[draw] = self._label_epsilon
            if len(own) > 1:
                self._warn(
                    f"The labels of {client} were randomised anew, as its list of labels, its key or the ε has "
                    "changed. A label that was in several draws has spent the ε of each."
                )
        self._save()

    def count_model(self, clients: Iterable[str]) -> None:
        """Before a model is made in a round that was meant for these clients, whether or not they finished it."""
        assert self._strategy
        spending, variance = self._spending, self._strategy.noise * self._strategy.noise
        spending.models += 1
        if variance == 0 or math.isinf(1 / variance):
            spending.noiseless = True
        else:
            spending.exposure |= {client: spending.exposure.get(client, 0.0) + 1 / variance for client in clients}
        self._save()

    def _save(self) -> None:
        guarantees = Guarantees()
        if self._strategy and self._spending.models:
            self._add_model_guarantee(guarantees, self._strategy.delta)
        if self._label_epsilon and self._spending.label_draws:
            self._add_label_guarantee(guarantees)
        self._spending.guarantees = guarantees if guarantees.statements else None
        with writing(self._file):
            write_atomic(self._file, msgspec.json.format(msgspec.json.encode(self._spending)) + b"\n")

    def _add_model_guarantee(self, guarantees: Guarantees, delta: float) -> None:
        spending = self._spending
        if spending.noiseless:
            guarantees.statements.append("DPFedAvg has added no noise, so it gives no guarantee.")
            return
        guarantees.epsilon, guarantees.delta = gaussian_epsilon(max(spending.exposure.values()), delta), delta
        guarantees.statements.append(
            f"After {spending.models} noisy model{'s' if spending.models > 1 else ''}, "
            f"ε = {_rounded_up(guarantees.epsilon)} at δ = {delta:g} protects each client's whole contribution "
            "from those who get the model, but not from the coordinator or a helper."
        )

    def _add_label_guarantee(self, guarantees: Guarantees) -> None:
        draws = self._spending.label_draws
        guarantees.label_epsilon = max(sum(own.values()) for own in draws.values())
        redrawn = sorted(client for client, own in draws.items() if len(own) > 1)
        counting = f" That counts every draw of {some(redrawn)}." if redrawn else ""
        guarantees.statements.append(
            f"ε = {_rounded_up(guarantees.label_epsilon)} protects each training label from everyone, "
            f"beyond what its input reveals.{counting}"
        )


def _rounded_up(epsilon: float) -> str:
    return f"{float(Context(_SHOWN_DIGITS, ROUND_CEILING).create_decimal(repr(epsilon))):g}"
