"""A run folder, read from Python. Nothing here imports torch."""

from splitrt._runs.records import Round
from splitrt._runs.snapshot import Run, read_run

__all__ = ["Round", "Run", "read_run"]
