"""Which helper keeps which client's activations, and whether both ends still agree on what those are."""

import itertools
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from msgspec.structs import replace

from splitrt._algorithm.plan import RoundPlan
from splitrt._coordinator.fleet.registry import Member
from splitrt._coordinator.preparation.model_cutting import ModelCutting
from splitrt._job.settings import Job
from splitrt._planning.round.activation_cache import ROOM_SHARE
from splitrt._planning.round.costs import Costs
from splitrt._transport.messages import Measured, Placement
from splitrt._types.activation_cache import CacheOrder, CacheOutlook, kept_sample_bytes
from splitrt._types.outline import CallsRoute
from splitrt._types.profiles import FleetProfile
from splitrt._types.spans import Span

#: A round shows how well a client's samples repeat only if at least this share of them was expected to.
_TELLING_SHARE = 0.25
#: A message with nothing but its slots takes up to about this much.
_EMPTY_BYTES = 1024
#: Sizes are a rough measure of that. Above the first share all are taken to repeat, and below the second none.
_ALL_REPEAT, _NONE_REPEAT = 0.9, 0.1
#: A cache has a fixed room. It is begun again when the client has so many times the samples that it was made for.
_OUTGROWN = 1.25


@dataclass
class _Cache:
    """One client's activations on one helper."""

    keeping: CacheOrder
    helper: str
    cut: int
    #: What the client and the helper last measured. A device that has started again has measured again.
    profiles: tuple[Measured | None, ...]
    #: The client's samples when it was given the room.
    samples: int
    seen_batches: float = 0.0
    #: What a full batch took on the wire when none of it was kept.
    batch_bytes: float = 0.0


class ActivationCaches:
    """Gives out the orders to keep activations. It trusts only what the last wave, if it ended well, left behind."""

    def __init__(self, job: Job, cutting: ModelCutting, members: Mapping[str, Member]) -> None:
        self._job, self._cutting, self._members = job, cutting, members
        self._generations = itertools.count(1)
        self._rounds_done = 0
        self._under_way: dict[str, _Cache] = {}
        self._trusted: dict[str, _Cache] = {}
        self._same_shares: dict[str, float] = {}

    def describe(self, fleet: FleetProfile) -> None:
        """Tell the planner how each of these clients' samples come again."""
        outline = self._cutting.outline
        if not any(layer.repeats for layer in outline.layers):
            return
        for client in fleet.clients:
            if not (same_share := self._same_shares.get(client.name, 1.0)):
                continue
            dataset = self._members[client.name].dataset
            round_batches = sum(count * share for count, share in client.batches or ())
            round_samples = sum(count * size for count, size in dataset.batches)
            client.repetition = repetition = CacheOutlook(
                pass_batches=round_batches * dataset.samples / round_samples,
                rounds_left=max(1, self._job.train.rounds - self._rounds_done),
                same_share=same_share,
                rerun_layers=int(isinstance(outline.route, CallsRoute)),
            )
            if kept := self._still_kept(client.name):
                repetition.helper, repetition.cut = kept.helper, kept.cut
                repetition.room_bytes, repetition.seen_batches = kept.keeping.room_bytes, kept.seen_batches

    def with_orders(self, placements: list[Placement], plan: RoundPlan) -> list[Placement]:
        """A helper's clients get even shares of the memory that the plan leaves free there."""
        keepers = list(filter(self._can_keep, placements))
        counts = Counter(placement.helper for placement in keepers)
        self._under_way = {}
        for placement in keepers:
            free_bytes = self._members[placement.helper].budget_bytes - plan.memory_bytes[placement.helper]
            self._under_way[placement.client] = self._grant(placement, max(0, free_bytes) / counts[placement.helper])
        self._trusted = {}
        orders = {client: kept.keeping for client, kept in self._under_way.items()}
        return [replace(placement, keeping=orders.get(placement.client)) for placement in placements]

    def confirm(self, fleet: FleetProfile, plan: RoundPlan, spans: Sequence[Span]) -> None:
        """The last wave has ended as planned, for this fleet as `describe` left it."""
        self._rounds_done += 1
        self._trusted, self._under_way = self._under_way, {}
        if not self._trusted:
            return
        costs, choices = Costs(fleet, {}), plan.choices
        for client, kept in self._trusted.items():
            shares = costs.workloads[client].each()
            sends = [span for span in spans if (span.kind, span.client) == ("send1", client)]
            sent = {
                span.batch: max(0.0, span.size_bytes - _EMPTY_BYTES) for span in sends if 0 <= span.batch < len(shares)
            }
            if not kept.seen_batches and 0 in sent:
                kept.batch_bytes = sent[0] / shares[0]
            kept.seen_batches += sum(shares)
            expected = costs.timing(client, choices[client]).unsent_share / self._same_shares.get(client, 1.0)
            if expected >= _TELLING_SHARE and kept.batch_bytes and sent:
                unsent = 1 - sum(sent.values()) / (kept.batch_bytes * sum(shares[batch] for batch in sent))
                same = unsent / expected
                self._same_shares[client] = 1.0 if same > _ALL_REPEAT else same if same > _NONE_REPEAT else 0.0

    def _can_keep(self, placement: Placement) -> bool:
        if placement.is_unsplit or placement.micro_batches > 1 or not self._same_shares.get(placement.client, 1.0):
            return False
        return self._cutting.outline.layers[placement.cuts[0] - 1].repeats

    def _still_kept(self, client: str) -> _Cache | None:
        kept = self._trusted.get(client)
        if kept is None or self._members[client].dataset.samples > _OUTGROWN * kept.samples:
            return None
        pairs = zip(kept.profiles, self._profiles(client, kept.helper), strict=True)
        return kept if all(then is now for then, now in pairs) else None

    def _grant(self, placement: Placement, free_bytes: float) -> _Cache:
        client, helper, cut = placement.client, placement.helper, placement.cuts[0]
        kept = self._still_kept(client)
        if kept and (kept.helper, kept.cut) == (helper, cut) and kept.keeping.room_bytes <= free_bytes:
            return kept
        layer = self._cutting.outline.layers[cut - 1]
        assert layer.sample_axes
        rows = self._cutting.outline.example.samples
        sample_bytes = kept_sample_bytes(layer.output_bytes // rows + 1, len(layer.output))
        room_bytes = min(ROOM_SHARE * free_bytes, self._members[client].dataset.samples * sample_bytes)
        keeping = CacheOrder(next(self._generations), int(room_bytes), layer.sample_axes)
        return _Cache(keeping, helper, cut, self._profiles(client, helper), self._members[client].dataset.samples)

    def _profiles(self, *devices: str) -> tuple[Measured | None, ...]:
        return tuple(self._members[name].measured if name in self._members else None for name in devices)
