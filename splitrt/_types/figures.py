"""What an evaluation finds."""

from msgspec import UNSET, Struct, UnsetType


class BestAgain(Struct):
    """The best model so far, on a test set that has changed since it was last judged."""

    round: int
    test_accuracy: float | None
    test_loss: float | None


class Figures(Struct, kw_only=True):
    """How good a model is on one set of samples. A figure that cannot be had is None."""

    samples: int
    loss: float | None
    accuracy: float | None
    #: The job's `train.metrics`, by name.
    metrics: dict[str, float | None] = {}
    #: Under `data.reload`, of all those samples.
    checksum: int | UnsetType = UNSET
    #: The figures to beat, if those samples are new.
    best_again: BestAgain | UnsetType = UNSET


class Validation(Struct, kw_only=True):
    """A round's model on the clients' own held-out data: over all their samples, and for each client."""

    samples: int
    loss: float | None
    accuracy: float | None
    clients: dict[str, Figures]
