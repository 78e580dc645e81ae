"""Keeping a model's cut and the verdicts of its checks, for a later run in which nothing that they rest on differs.

Only a model that passed is kept, so a refusal is always found anew.
"""

import os
import re
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import Any

import msgspec
import torch
from msgspec import Struct
from msgspec.structs import replace

from splitrt._coordinator.preparation.live_digest import is_library, live_digest, read_by
from splitrt._hardware.cache import cache_path, read_cached, write_cached
from splitrt._job.modules import INSTALLED
from splitrt._job.objects import FOLDER_VARIABLE
from splitrt._job.settings import Job
from splitrt._model.checks.plain_model import PlainModel
from splitrt._model.checks.plain_trial import Findings
from splitrt._patches.dispatch import OperationLog
from splitrt._types.outline import Behaviour, Outline
from splitrt._types.profiles import LayerProfile

#: These say only from which terminal, login or batch job a command was started.
_OF_THE_SESSION = re.compile(
    rf"(_|OLDPWD|SHLVL|WINDOWID|STY|INVOCATION_ID|JOURNAL_STREAM|SLURM_JOB_?ID|{FOLDER_VARIABLE})$"
    r"|SSH_|TMUX|XDG_SESSION_|DBUS_|TERM_SESSION_|VSCODE_"
)
#: Every edit of the user's code makes a new entry, so the oldest go.
_MOST_ENTRIES = 100


class CheckedCut(Struct):
    """All that cutting and checking a model finds. It has names, shapes and sizes, and no weights or samples."""

    outline: Outline
    findings: Findings
    layers: list[LayerProfile]
    sized_on_real_data: bool
    #: By the name of the `Fact`.
    facts: dict[str, str]
    behaviour: Behaviour | None


class CutCache:
    """The entry for one job, as this process has loaded it."""

    def __init__(self, job: Job, plain: PlainModel, batch: Any, inputs: Sequence[Any]) -> None:
        """`inputs` are what else the checks are given. One step is run on `batch`.

        That step shows what no object does, such as a setting of torch or a patched library.
        """
        self._path: Path | None = None
        if (step := _watched_step(plain, batch)) is None:
            return
        settings = replace(job, train=replace(job.train, rounds=1), helpers=[])
        objects = live_digest([settings, plain.module, plain.loop.functions, inputs, step])
        variables = ascii(sorted(each for each in os.environ.items() if not _OF_THE_SESSION.match(each[0])))
        if objects:
            self._path = cache_path(torch.device("cpu"), (objects, variables, _files()), "cuts")

    def read(self) -> CheckedCut | None:
        return read_cached(self._path, CheckedCut) if self._path else None

    def write(self, cut: CheckedCut) -> None:
        """An outline's constants are values of the model's tensors. JSON would turn an infinity into None."""
        has_values = any(each and each.constants for each in (cut.outline, cut.outline.evaluation))
        with suppress(OSError, ValueError, msgspec.MsgspecError):
            if self._path and not has_values and msgspec.json.decode(msgspec.json.encode(cut), type=CheckedCut) == cut:
                write_cached(self._path, cut)
                for old in sorted(self._path.parent.glob("*.json"), key=os.path.getmtime)[:-_MOST_ENTRIES]:
                    old.unlink(missing_ok=True)


def _watched_step(plain: PlainModel, batch: Any) -> list[Any] | None:
    """Its operations, its loss, and the user's code that ran. None if it fails, or opens a file, which may change."""
    ran: dict[Any, dict[str, Any]] = {}
    opened = []

    def note(frame: FrameType, event: str, called: Any) -> None:
        if event == "call":
            ran[frame.f_code] = frame.f_globals
        elif event == "c_call" and (called is open or called is os.open):
            opened.append(frame.f_code)

    before = sys.getprofile()
    try:
        with plain.undisturbed(), OperationLog() as log:
            sys.setprofile(note)
            try:
                loss = plain.step(batch).loss.detach()
            finally:
                sys.setprofile(before)
    except Exception:
        return None
    own = [(code, read_by(code, names)) for code, names in ran.items() if not is_library(names.get("__name__"))]
    return None if opened else [repr(log.operations), loss, own]


def _files() -> list[Any]:
    """The state of every imported file; and of the folders of packages, which change with any that is installed."""
    files = {getattr(module, "__dict__", {}).get("__file__") for module in list(sys.modules.values())}
    folders = {entry for entry in sys.path if Path(entry).name in INSTALLED}
    states: list[Any] = [sys.version]
    for path in sorted(each for each in files | folders if isinstance(each, str)):
        with suppress(OSError):
            status = os.stat(path)  # noqa: PTH116 (there are thousands)
            states.append((ascii(path), status.st_size, status.st_mtime_ns))
    return states
