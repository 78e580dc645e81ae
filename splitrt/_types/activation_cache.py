"""Keeping a frozen part-1's activations on the helper: what the devices are told, and what the planner is."""

from msgspec import Struct

#: What torch and the allocator need for one small tensor, beside its values.
_TENSOR_OVERHEAD_BYTES = 512


class CacheOrder(Struct, frozen=True):
    """An order to keep one client's activations. Both ends go on with what they have if it equals their last one."""

    #: It is new whenever either end may have lost track, or the cut or the helper has changed.
    generation: int
    room_bytes: int
    #: For each tensor on the first cut, the axis of the samples, or None if all share it.
    sample_axes: list[int | None]


class CacheOutlook(Struct, kw_only=True, omit_defaults=True):
    """How a client's samples come again. Amounts of data are counted in full batches."""

    #: One pass over its data.
    pass_batches: float
    #: This round included.
    rounds_left: int = 1
    #: The share of samples that are the same on a later pass. Augmentation and padding lower it.
    same_share: float = 1.0
    #: So many layers run for every batch, as they are the step's own code.
    rerun_layers: int = 0
    #: The helper that keeps its activations now, at which first cut, in how much room, and how much has gone there.
    helper: str = ""
    cut: int = 0
    room_bytes: float = 0.0
    seen_batches: float = 0.0


def kept_sample_bytes(values_bytes: int, tensors: int) -> int:
    """The memory that one sample takes on the helper."""
    return values_bytes + tensors * _TENSOR_OVERHEAD_BYTES
