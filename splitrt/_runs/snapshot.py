"""A run as Python code sees it at one moment. Only building its model imports torch."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from splitrt._errors import InputError
from splitrt._notebook_html import framed, paragraphs
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import Round, Status
from splitrt._runs.round_table import round_table
from splitrt._runs.tasks import task_rows
from splitrt._table import Rows

if TYPE_CHECKING:
    from torch import Tensor, nn

#: A larger report is not put into a notebook, which would save it with every output.
_MOST_SHOWN_BYTES = 5_000_000
_MOST_SHOWN_ROUNDS = 10
_GIVEN = "_given_model"


class GivenModel(NamedTuple):
    """What `splitrt.run` knew of the model, and the run folder may not."""

    #: The function or the module, if it came from Python.
    build: Callable[..., Any] | None
    args: dict[str, Any]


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
    #: Some device's speed or link was emulated, in any round.
    emulated: bool
    #: The finished rounds, with the fields that they have in `summary.json`.
    rounds: list[Round]
    #: The global model as a safetensors file; None until a round has finished.
    model_path: Path | None
    #: The best model so far: by the test figure, else by validation, else by training loss.
    best_model_path: Path | None = None
    #: The doubts about what is being trained, as sentences. A plain job has none.
    warnings: list[str] = field(default_factory=list)
    #: The settings by which the weights of any round differ from those of plain PyTorch, beyond rounding.
    approximations: list[str] = field(default_factory=list)
    #: The class names, in the order of the model's outputs. None if the data names none.
    classes: list[str] | None = None

    def table(self) -> Rows:
        """A dict of figures for each round. A notebook shows the list as a table, and `pandas.DataFrame` takes it."""
        return round_table(self.rounds)

    def tasks(self, round: int) -> Rows:
        """A dict for each of that round's rows in `tasks.csv`: a task, with its measured and its predicted times."""
        if round not in range(1, len(self.rounds) + 1):
            held = f"{self.path} holds {len(self.rounds)} finished round(s), which count from 1"
            raise InputError(f"There is no round {round!r}: {held}.")
        return task_rows(RunFolder(self.path).record(int(round)))

    def best_model(self, like: "nn.Module | None" = None) -> "nn.Module":
        """A new module with the best weights, in evaluation mode. It is a copy of `like`, or else of the run's own."""
        from splitrt._runs.trained_model import trained_model

        return trained_model(RunFolder(self.path), like, vars(self).get(_GIVEN), best=True)

    def model(self, like: "nn.Module | None" = None) -> "nn.Module":
        """The same with the latest weights."""
        from splitrt._runs.trained_model import trained_model

        return trained_model(RunFolder(self.path), like, vars(self).get(_GIVEN), best=False)

    def local_weights(self, client: str, *, best: bool = False) -> "dict[str, Tensor]":
        """That client's tensors under `model.local`, by name: those that go with the latest model, or with the best."""
        from splitrt._runs.client_states import local_weights

        return local_weights(RunFolder(self.path), client, best=best)

    def _repr_html_(self) -> str:
        lines = [f"{self.path}: {self.status}, with {len(self.rounds)} round(s).", *filter(None, [self.error])]
        if self.emulated:
            lines.append("The devices' speeds and links were emulated.")
        if self.approximations:
            lines.append(f"Not exact, by {', '.join(self.approximations)}.")
        report, frame = self.path / "report.html", ""
        if self.status != "running" and report.exists() and report.stat().st_size <= _MOST_SHOWN_BYTES:
            frame = framed(report.read_text(encoding="utf-8"), "The report")
        elif report.exists():
            lines.append(f"Its report is {report}.")
        latest = round_table(self.rounds[-_MOST_SHOWN_ROUNDS:])
        return paragraphs([*lines, *self.warnings]) + latest._repr_html_() + frame

    def __getstate__(self) -> dict[str, Any]:
        """A copy or a pickle has the fields alone, as a notebook's module may not survive either."""
        return {name: value for name, value in vars(self).items() if name != _GIVEN}


def remember_model(run: Run, given: GivenModel) -> Run:
    """Let `best_model` use what is in no file. It is no field: equality ignores it."""
    vars(run)[_GIVEN] = given
    return run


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
        approximations=summary.approximations,
        classes=folder.info().classes if folder.info_file.exists() else None,
    )
