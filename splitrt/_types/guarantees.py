"""The privacy that a run guarantees."""

from msgspec import Struct


class Guarantees(Struct, kw_only=True):
    """Each ε is that of the client that is worst off, and None where the run gives no such guarantee."""

    #: Of `DPFedAvg`: a client's whole contribution, from those who get the model.
    epsilon: float | None = None
    delta: float | None = None
    #: Of `privacy.label_epsilon`: each training label, from everyone.
    label_epsilon: float | None = None
    #: The same in sentences, which say what is protected from whom.
    statements: list[str] = []
