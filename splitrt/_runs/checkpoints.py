"""A run's models, and the strategy's state that goes with each.

model.safetensors          the latest round's. It names its round, and replacing it commits that round
best.safetensors           the best round's
checkpoints/N.strategy     the strategy's state after round N, written before that round's model
checkpoints/*.safetensors  the two models as they were at the last round known to be sound
checkpoints/start          says that, failing those, the sound model is the one that the run began with
"""

import contextlib
import json
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import safetensors
import safetensors.torch
from torch import Tensor

from splitrt._errors import InputError, RunError
from splitrt._files import write_atomic
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import RUN_FORMAT


class _Stamp(NamedTuple):
    round: int
    has_strategy_state: bool


@contextlib.contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise RunError(
            f"The coordinator cannot write {path}: {error.strerror}. The last finished round is whole: "
            "make room, then continue with --resume."
        ) from None


class Checkpoints:
    """Every step replaces one file at once, in an order after which a kill leaves a run that resumes exactly."""

    def __init__(self, run: RunFolder) -> None:
        self._model_file, self._best_file = run.model_file, run.best_file
        self.folder = run.path / "checkpoints"
        self._sound_model_file = self.folder / run.model_file.name
        self._sound_best_file = self.folder / run.best_file.name
        self._start_file = self.folder / "start"

    def last_round(self) -> int:
        """0 if there is none."""
        return _stamp(self._model_file).round

    def best_round(self) -> int:
        try:
            return _stamp(self._best_file).round
        except InputError:  # Nothing resumes from it, so it is simply made again.
            return 0

    def model(self) -> dict[str, Tensor]:
        return safetensors.torch.load(self._model_file.read_bytes())

    def strategy_state(self) -> bytes | None:
        stamp = _stamp(self._model_file)
        file = self._strategy_file(stamp.round)
        try:
            return file.read_bytes() if stamp.has_strategy_state else None
        except OSError as error:
            raise InputError(f"{file} holds the strategy's state, and cannot be read: {error.strerror}.") from None

    def commit(self, number: int, model: dict[str, Tensor], strategy_state: bytes | None) -> None:
        stamp = {"format": RUN_FORMAT, "round": number}
        if strategy_state is not None:
            stamp["strategy"] = True
            with writing(self._strategy_file(number)):
                self.folder.mkdir(exist_ok=True)
                write_atomic(self._strategy_file(number), strategy_state)
        with writing(self._model_file):
            write_atomic(self._model_file, safetensors.torch.save(model, {"splitrt": json.dumps(stamp)}))
        self._drop_old_strategy_states()

    def keep_as_best(self) -> None:
        with writing(self._best_file):
            write_atomic(self._best_file, self._model_file.read_bytes())

    def mark_sound(self) -> None:
        """The latest model is one to go back to."""
        with writing(self.folder):
            self.folder.mkdir(exist_ok=True)
            if not self._model_file.exists():
                self._start_file.touch()
                return
            if self._best_file.exists():
                _link(self._best_file, self._sound_best_file)
            _link(self._model_file, self._sound_model_file)
            self._start_file.unlink(missing_ok=True)

    def roll_back(self) -> None:
        """Make the last sound model the latest. If none was marked, nothing changes."""
        with writing(self._model_file):
            if self._sound_model_file.exists():
                if self._sound_best_file.exists():
                    _link(self._sound_best_file, self._best_file)
                _link(self._sound_model_file, self._model_file)
            elif self._start_file.exists() and self._model_file.exists():
                self._best_file.unlink(missing_ok=True)
                self._model_file.replace(self._model_file.with_name("diverged.safetensors"))

    def forget_sound(self) -> None:
        """A run that has ended well needs nothing to go back to."""
        with contextlib.suppress(OSError):
            for file in (self._start_file, self._sound_model_file, self._sound_best_file):
                file.unlink(missing_ok=True)
            self._drop_old_strategy_states()
            self.folder.rmdir()  # Unless the strategy has state.

    def _strategy_file(self, number: int) -> Path:
        return self.folder / f"{number:04}.strategy"

    def _drop_old_strategy_states(self) -> None:
        needed = {self._strategy_file(_stamp(file).round) for file in (self._model_file, self._sound_model_file)}
        for file in set(self.folder.glob("[0-9]*.strategy")) - needed:
            file.unlink(missing_ok=True)


def saved_classes(model_file: Path) -> list[str] | None:
    """The class names that a run's model was trained with. None for any other file."""
    try:
        with safetensors.safe_open(model_file, "pt") as file:
            classes: list[str] | None = json.loads(file.metadata()["splitrt"]).get("classes")
    except (OSError, safetensors.SafetensorError, KeyError, TypeError, ValueError):
        return None
    beside = RunFolder(model_file.resolve().parent)  # Earlier releases named the classes only there.
    return beside.info().classes if classes is None and beside.info_file.exists() else classes


def _stamp(model_file: Path) -> _Stamp:
    if not model_file.exists():
        return _Stamp(0, False)
    try:
        with safetensors.safe_open(model_file, "pt") as file:
            stamp = json.loads(file.metadata()["splitrt"])
        return _Stamp(int(stamp["round"]), bool(stamp.get("strategy")))
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError):
        raise InputError(f"{model_file} is not the checkpoint that this run wrote. Restore it.") from None


def _link(source: Path, target: Path) -> None:
    """Files are replaced and never changed, so a second name keeps today's content at no cost."""
    if target.exists() and target.samefile(source):
        return
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        os.link(source, temporary)
    except OSError:  # Not every file system has hard links.
        write_atomic(target, source.read_bytes())
    else:
        temporary.replace(target)
