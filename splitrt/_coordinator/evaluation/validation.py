"""How good a round's model is on the clients' own held-out data, which never leaves them."""

from collections.abc import Callable, Collection, Mapping, Sequence

from msgspec.structs import replace

from splitrt._algorithm.codec_choice import NO_CODEC, PACKED
from splitrt._algorithm.dispatch import Dispatch
from splitrt._coordinator.fleet.live_fleet import LiveFleet
from splitrt._coordinator.preparation.model_cutting import ModelCutting
from splitrt._coordinator.rounds.round import RoundMachine, WaveOrders
from splitrt._coordinator.rounds.wave import RoundTerms
from splitrt._training.fedavg import weighted_mean
from splitrt._transport.messages import Placement, Validated
from splitrt._types.figures import Validation


class Validator:
    """Has a round's clients evaluate its new model, each with the helper and the cuts that it trained with."""

    def __init__(self, cutting: ModelCutting, fleet: LiveFleet, warn: Callable[[str], None]) -> None:
        self._cutting, self._registry, self._fleet, self._warn = cutting, fleet.registry, fleet, warn

    def validate(self, terms: RoundTerms, trained: RoundMachine, *, personal: bool = True) -> Validation | None:
        """Each client's own model, or the global one. None without `data.validate`, or if no client could be asked."""
        if self._cutting.outline.evaluation is None:
            return None
        # In the waves that they trained in, as the helpers may not hold them all at once.
        waves = [
            [each for each in wave.placements.values() if trained.averaged.get(each.client) is each]
            for wave in trained.waves
        ]
        waves = [[self._held_out(each, personal) for each in wave if self._can_validate(each)] for wave in waves]
        clients = [each.client for wave in waves for each in wave]
        waiting = [wave for wave in waves if wave]

        def next_wave(pending: Sequence[str], barred: Collection[tuple[str, str]] = ()) -> WaveOrders:
            """A fault costs a client's figures for this round. Nothing is planned again for them."""
            while waiting:
                placements = [each for each in waiting.pop(0) if each.client in pending and self._is_there(each)]
                if placements:
                    helpers = [each.helper for each in placements if not each.is_unsplit]
                    return WaveOrders(placements, {helper: Dispatch("release", {}) for helper in helpers}, {})
            return WaveOrders([], {}, dict.fromkeys(pending, "It has no figures for this round"))

        terms = terms._replace(lockstep=False, check=lambda _: None, validates=True)
        outcome, _ = self._fleet.carry_out(
            terms, clients, next_wave(clients), next_wave, f"validating round {terms.round}"
        )
        self._fleet.rest()
        reports = {client: report for wave in outcome.waves for client, report in wave.validated.items()}
        for client, report in reports.items():
            for text in report.warnings:
                self._warn(f"{client}: {text}")
        return _joined(reports) if reports else None

    def _is_there(self, placement: Placement) -> bool:
        names = [placement.client] if placement.is_unsplit else [placement.client, placement.helper]
        members = [self._registry.members.get(name) for name in names]
        return all(member and member.measured and not member.behind for member in members)

    def _can_validate(self, placement: Placement) -> bool:
        return self._is_there(placement) and self._registry.members[placement.client].dataset.held_out_batches > 0

    def _held_out(self, placement: Placement, personal: bool) -> Placement:
        """The figures are the model's own, so nothing is rounded on the way."""
        batches = self._registry.members[placement.client].dataset.held_out_batches
        codec = NO_CODEC if placement.codec == NO_CODEC else PACKED
        return replace(placement, batches=batches, codec=codec, replay=0, personal=personal)


def _joined(reports: Mapping[str, Validated]) -> Validation:
    return Validation(
        samples=sum(report.figures.samples for report in reports.values()),
        loss=weighted_mean((report.figures.loss, report.loss_weight) for _, report in sorted(reports.items())),
        accuracy=weighted_mean((report.figures.accuracy, report.labels) for _, report in sorted(reports.items())),
        clients={client: reports[client].figures for client in sorted(reports)},
    )
