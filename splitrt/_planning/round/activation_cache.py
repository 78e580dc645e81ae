"""How much of a client's T1, and of what follows it, is saved where its helper keeps the activations."""

import math
from typing import NamedTuple

import numpy as np

from splitrt._planning.cuts import frozen_bytes, scratch_bytes
from splitrt._planning.round.layer_sums import LayerSums
from splitrt._planning.round.timing import Value
from splitrt._types.profiles import ClientProfile, FleetProfile, HelperProfile

#: Kept activations may take this share of the memory that a helper's parts leave free.
ROOM_SHARE = 0.8


class CacheHits(NamedTuple):
    """Shares of a client's samples, as floats or as arrays over cuts."""

    #: Those that are not sent.
    unsent: Value = 0.0
    #: Those that part-1 is not run on. That takes a batch whose samples are all kept.
    uncomputed: Value = 0.0


class CacheModel:
    """Works out `CacheHits` for one fleet."""

    def __init__(self, fleet: FleetProfile) -> None:
        self._repeats = np.array([layer.repeats for layer in fleet.layers])
        self._output_bytes = np.array([max(1.0, layer.output_bytes) for layer in fleet.layers])
        self._scratch_bytes = scratch_bytes(fleet)
        self._clients_per_helper = count = math.ceil(len(fleet.clients) / max(1, len(fleet.helpers))) or 1
        pairs = zip(fleet.layers, frozen_bytes(fleet), strict=True)
        self._copy_bytes = LayerSums(layer.memory_bytes - frozen * (1 - 1 / count) for layer, frozen in pairs)

    def hits(self, client: ClientProfile, helper: HelperProfile, a: Value, b: Value, batches: float) -> CacheHits:
        """Over its next `batches` full batches. A client that starts afresh is taken to get an even share of room."""
        repetition = client.repetition
        if repetition is None or not batches:
            return CacheHits()
        goes_on = (a == repetition.cut) & (helper.name == repetition.helper)
        even_bytes = (helper.memory_bytes - self._scratch_bytes) / self._clients_per_helper
        free_bytes = ROOM_SHARE * (even_bytes - self._copy_bytes.middle(a, b))
        room_bytes = np.where(goes_on, repetition.room_bytes, free_bytes)
        pass_bytes = repetition.pass_batches * client.batch_share * self._output_bytes[a - 1]
        fitting = np.clip(room_bytes / pass_bytes, 0.0, 1.0)
        past_first_pass = np.clip(
            (goes_on * repetition.seen_batches + batches - repetition.pass_batches) / batches, 0, 1
        )
        kept = self._repeats[a - 1] * fitting * repetition.same_share
        return CacheHits(past_first_pass * kept, past_first_pass * (kept == 1))
