"""`train.balance` from round to round: each client's number of batches, and the correction of its update."""

from collections.abc import Mapping
from contextlib import suppress

from msgspec.structs import replace

from splitrt._algorithm.plan import RoundPlan
from splitrt._errors import NoPlanError
from splitrt._job.settings import Job
from splitrt._planning.round.balance import Counts, balanced_counts, with_counts
from splitrt._planning.round.costs import Held
from splitrt._training.fednova import update_gains
from splitrt._transport.messages import Placement
from splitrt._types.profiles import FleetProfile

#: Of `plan.time_limit_s`, on top of the planning itself.
_TIME_SHARE = 0.3


class Balancer:
    """Without `train.balance` it has no counts, and changes nothing. They hold for all the waves of a round."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._counts: Counts = {}
        self._update_factors: dict[str, float] = {}
        self._is_due = False
        self._samples: Mapping[str, int] = {}

    def begin_round(self) -> None:
        self._is_due = self._job.train.balance

    def share_out(
        self, fleet: FleetProfile, held: Held, samples: Mapping[str, int], previous: RoundPlan | None
    ) -> None:
        """Fix the counts, unless this round has them already. Where no one plan fits, each client keeps its own."""
        if not self._is_due:
            return
        in_use = (self._counts, previous.choices) if previous and samples == self._samples else None
        self._counts, self._is_due, self._samples = {}, False, samples
        with suppress(NoPlanError):
            self._counts = balanced_counts(fleet, held, self._job.plan.time_limit_s * _TIME_SHARE, in_use)
            self._update_factors = update_gains(self._job.train, self._counts, samples)

    def apply(self, fleet: FleetProfile) -> FleetProfile:
        return with_counts(fleet, self._counts) if self._counts else fleet

    def balanced(self, placement: Placement) -> Placement:
        if placement.client not in self._counts:
            return placement
        return replace(
            placement, batches=self._counts[placement.client], update_factor=self._update_factors[placement.client]
        )
