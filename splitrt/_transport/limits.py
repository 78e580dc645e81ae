"""What a peer may send. Each limit lies well above real use; past one, the peer is cut off and the others go on."""

FRAME_BYTES = 1 << 20
HEADER_BYTES = 32 << 20
#: Weights, from or to the coordinator.
MESSAGE_BYTES = 32 << 30
#: One batch's tensors, between a client and its helper.
BATCH_MESSAGE_BYTES = 2 << 30
#: What one message's compressed tensors may grow to.
DECODED_BYTES = 2 << 30
TENSORS = 1 << 16
DIMENSIONS = 16
#: Of one tensor.
SECTIONS = 32
#: Of one client in one round.
BATCHES = 10_000_000
#: Messages from one peer that wait to be handled, and messages to it that it has not acknowledged. In each direction,
#: their bytes may reach twice the message limit.
QUEUED_MESSAGES = 100_000


class WireError(Exception):
    """A peer sent something that is damaged, out of turn, or past a limit."""
