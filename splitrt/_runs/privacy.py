"""`privacy.json`: what a run has spent of its clients' privacy, and the guarantees that are left."""

from pathlib import Path

from msgspec import Struct

from splitrt._runs.records import read_record
from splitrt._types.guarantees import Guarantees

_FILE_NAME = "privacy.json"


class Spending(Struct, kw_only=True):
    """Unlike the rest of a run folder, it is written before what it counts, and never rolled back."""

    format: int = 1
    #: How many noisy models were made, with those that a kill or a divergence threw away.
    models: int = 0
    #: By client, the sum of 1 / noise² over the models that it was selected for. Gaussian mechanisms compose by it.
    exposure: dict[str, float] = {}
    #: Some model was made without any noise.
    noiseless: bool = False
    #: By client, the ε of each draw of its labels, by the draw's name.
    label_draws: dict[str, dict[str, float]] = {}
    guarantees: Guarantees | None = None


def spending_file(run: Path) -> Path:
    return run / _FILE_NAME


def saved_guarantees(run: Path) -> Guarantees | None:
    file = spending_file(run)
    return read_record(file, Spending).guarantees if file.exists() else None
