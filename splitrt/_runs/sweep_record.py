"""`sweep.json`, which lists the runs in a sweep's folder."""

from msgspec import Struct

from splitrt._runs.records import RUN_FORMAT

SWEEP_FILE = "sweep.json"


class SweepEntry(Struct, kw_only=True):
    """One run of a sweep, which may not have begun."""

    folder: str
    #: What sets it apart from the others, except for its seed.
    labels: dict[str, str]
    #: Why its latest try failed. A job that is refused leaves no run that could say so.
    error: str | None = None


class SweepRecord(Struct, kw_only=True):
    """`sweep.json`."""

    format: int = RUN_FORMAT
    job_file: str
    #: The test accuracy by whose time the runs are compared.
    to_accuracy: float | None = None
    runs: list[SweepEntry] = []
