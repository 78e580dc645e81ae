"""The one vocabulary of predicted and measured timelines."""

from typing import Literal

from msgspec import Struct

#: `train` is an unsplit client's forward and backward pass over the whole model, which stands for T1 to T5.
Work = Literal["install", "load", "t1", "t2", "t3", "t4", "t5", "step", "collect", "average", "train"]
#: `send1` to `send4` follow T1 to T4. `weights` go from the coordinator to a device, and `update` back.
Transfer = Literal["weights", "send1", "send2", "send3", "send4", "update"]

#: The coordinator's name on a timeline. No device can have it.
COORDINATOR = "coordinator"


class Span(Struct, array_like=True):
    """One piece of work or one transfer, in ms since the round began. The gaps between spans are waits.

    A batch in micro-batches has several spans of one kind.
    """

    kind: Work | Transfer
    #: Who worked, or who received.
    device: str
    start_ms: float
    end_ms: float
    #: Whose batch or part this is; empty for what a helper or the coordinator does for all clients.
    client: str = ""
    batch: int = -1
    #: Transfers only. A transfer starts when it is queued and ends when its last byte has arrived.
    sender: str = ""
    size_bytes: float = 0
    #: Work only: how much of it was encoding and decoding.
    codec_ms: float = 0.0
    #: The end of a T3 or T4: the weight gradients, which waited until the input gradient had been sent.
    deferred: bool = False
