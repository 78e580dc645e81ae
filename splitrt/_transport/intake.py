"""The micro-batches of one batch are held to the limits of the one message that they stand for."""

from collections.abc import Sequence

from splitrt._transport import limits
from splitrt._transport.blobs import Blob
from splitrt._transport.limits import WireError
from splitrt._types.micro_batches import WHOLE, MicroBatch


class Intake:
    """Follows the micro-batches in which one peer sends its batches."""

    def __init__(self) -> None:
        self._latest = WHOLE
        self._size_bytes = 0

    def admit(self, micro_batch: MicroBatch, blobs: Sequence[Blob]) -> None:
        """Raises WireError unless this micro-batch comes next, and fits. After a batch's last comes a first."""
        begins = self._latest.is_last
        if micro_batch != (
            MicroBatch(0, micro_batch.of) if begins else MicroBatch(self._latest.number + 1, self._latest.of)
        ):
            raise WireError("a micro-batch came out of turn")
        size_bytes = sum(max(blob.size_bytes, blob.layout.size_bytes) for blob in blobs)
        self._latest, self._size_bytes = micro_batch, size_bytes + (0 if begins else self._size_bytes)
        if not begins and self._size_bytes > limits.BATCH_MESSAGE_BYTES:
            raise WireError(f"a batch's micro-batches pass the limit of {limits.BATCH_MESSAGE_BYTES:,} bytes")
