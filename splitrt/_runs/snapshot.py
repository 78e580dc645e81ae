"""A run as Python code sees it at one moment. Nothing here imports torch."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from splitrt._runs.folder import RunFolder
from splitrt._runs.records import Round, Status


@dataclass(frozen=True, kw_only=True)
class Run:
    """A run as it stood when it was read."""

    path: Path
    #: "running", "finished", "failed" or "stopped".
    status: Status
    #: Whether a coordinator holds the folder. A killed one leaves the status "running" behind.
    live: bool
    #: Why the run failed.
    error: str | None
    #: Some device's speed or link was emulated.
    emulated: bool
    #: The finished rounds, with the fields that they have in `summary.json`.
    rounds: list[Round]
    #: The global model as a safetensors file; None until a round has finished.
    model_path: Path | None
    #: The best model so far: by the test figure, else by validation, else by training loss.
    best_model_path: Path | None = None
    #: The doubts about what is being trained, as sentences. A plain job has none.
    warnings: list[str] = field(default_factory=list)


def read_run(path: str | os.PathLike[str]) -> Run:
    """Read the folder of a run, ended or not. Raises `InputError` if it holds none."""
    folder = RunFolder(Path(path))
    # Asked first, so that a run which ends just now cannot look killed.
    live = folder.is_live()
    summary = folder.summary()
    return Run(
        path=folder.path,
        status=summary.status,
        live=live,
        error=summary.error,
        emulated=summary.emulated,
        rounds=summary.rounds,
        model_path=folder.model_file if folder.model_file.exists() else None,
        best_model_path=folder.best_file if folder.best_file.exists() else None,
        warnings=summary.warnings,
    )
