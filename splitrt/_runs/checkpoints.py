"""A run's models, and the strategy's state that goes with each.

model.safetensors          the latest round's. It names its round, and replacing it commits that round
best.safetensors           the best round's
best-N.safetensors         round N's, which was the best until the ranking started again
best-previous.safetensors  in place of those under data.reload: the latest such model
clients/                   the clients' states that these models name, written before them
checkpoints/N.strategy     the strategy's state after round N, written before that round's model
checkpoints/*.safetensors  the two models as they were at the last round known to be sound
checkpoints/start          says that, failing those, the sound model is the one that the run began with

The record of a round has the checksums of its files.
"""

import contextlib
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import safetensors
from msgspec import Struct
from torch import Tensor

from splitrt._errors import InputError, RunError
from splitrt._files import link_atomic, pieces_of, write_atomic
from splitrt._model.building.stamp import Base, Stamp, read_stamp, stamped
from splitrt._model.building.weight_files import read_tensors
from splitrt._runs.client_states import StateFiles
from splitrt._runs.folder import RunFolder
from splitrt._runs.records import RUN_FORMAT, read_record


class _RecordedChecksums(Struct):
    checksums: dict[str, int] = {}


class Checkpoint(NamedTuple):
    """The content of a round's files."""

    round: int
    model: list[bytes | memoryview]
    strategy_state: bytes | None

    def checksums(self) -> dict[str, int]:
        strategy = {} if self.strategy_state is None else {"strategy": zlib.crc32(self.strategy_state)}
        return {"model": _checksum(self.model)} | strategy


def checkpoint(
    number: int,
    model: dict[str, Tensor],
    classes: list[str] | None,
    strategy_state: bytes | None,
    base: Base | None,
    clients: Mapping[str, str],
    local: Mapping[str, str],
    columns: list[str] | None = None,
) -> Checkpoint:
    has_state = strategy_state is not None
    stamp = Stamp(format=RUN_FORMAT, round=number, strategy=has_state, classes=classes or None, base=base)
    stamp.clients, stamp.local, stamp.columns = dict(clients), dict(local), columns
    return Checkpoint(number, list(stamped(model, stamp)), strategy_state)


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

    def __init__(self, run: RunFolder, home: RunFolder | None = None) -> None:
        """`home` has the models and the strategy's state, if those are not yet the run's own."""
        self._run, home = run, home or run
        self.model_file, self.best_file = home.model_file, home.best_file
        self.folder = home.path / "checkpoints"
        self._sound_model_file = self.folder / run.model_file.name
        self._sound_best_file = self.folder / run.best_file.name
        self._start_file = self.folder / "start"
        self.states = StateFiles(run.path)

    def last_round(self) -> int:
        """0 if there is none."""
        return _stamp(self.model_file).round

    def best_round(self) -> int:
        try:
            return _stamp(self.best_file).round
        except InputError:  # It was sound when this run began, and a model in hand is better than none.
            return 0

    def sound_round(self) -> int | None:
        """The round that `roll_back` returns to, which is 0 for the start. None if none was marked."""
        if self._sound_model_file.exists():
            return _stamp(self._sound_model_file).round
        return 0 if self._start_file.exists() else None

    def verify(self) -> None:
        """Refuse a file that is not as it was written. Without a checksum, it must at least be whole."""
        spare = "Restore it from a copy, or remove it: it serves only to go back after a divergence."
        state_fix = "It holds the strategy's state. Restore it from a copy, or start a new run with model.weights."
        fixes = {
            self.model_file: "Restore it from a copy, or start a new run with best.safetensors as model.weights.",
            self.best_file: best_is_lost(self._run),
            self._sound_model_file: spare,
            self._sound_best_file: spare,
        }
        first_of_round: dict[int, tuple[Path, int]] = {}
        verified: set[str] = set()
        for file, fix in fixes.items():
            if not file.exists():
                continue
            stamp = _stamp(file, fix)
            found = self.verify_model(file, fix)
            twin, twins_checksum = first_of_round.setdefault(stamp.round, (file, found))
            if found != twins_checksum:
                raise InputError(
                    f"{twin} and {file} are both of round {stamp.round} and differ, so one is damaged. "
                    "Copy the sound one over the other."
                )
            if stamp.strategy and file in (self.model_file, self._sound_model_file):
                self.verify_strategy(self.strategy_file(stamp.round), stamp.round, state_fix)
            if file == self.model_file:
                self.states.verify(stamp.clients.values())
            else:
                self.states.verify(set(stamp.clients.values()) - verified, self._without(file))
            verified.update(stamp.clients.values())

    def verify_model(self, file: Path, fix: str, shown_as: Path | None = None) -> int:
        """Returns its checksum. It may have been put together from the files that it is `shown_as`."""
        recorded = self._checksums(_stamp(file, fix).round).get("model")
        try:
            return _verified_checksum(file, recorded, fix)
        except InputError as error:
            raise _damaged(shown_as, fix) if shown_as else error from None

    def verify_strategy(self, file: Path, number: int, fix: str) -> None:
        _verified_checksum(file, self._checksums(number).get("strategy"), fix)

    def model(self) -> dict[str, Tensor]:
        return read_tensors(self.model_file)

    def base(self) -> Base | None:
        return _stamp(self.model_file).base

    def client_states(self) -> dict[str, str]:
        return _stamp(self.model_file).clients

    def best_model(self) -> dict[str, Tensor]:
        return read_tensors(self.best_file)

    def strategy_state(self) -> bytes | None:
        stamp = _stamp(self.model_file)
        return b"".join(_content(self.strategy_file(stamp.round))) if stamp.strategy else None

    def commit(self, new: Checkpoint) -> None:
        if new.strategy_state is not None:
            with writing(self.strategy_file(new.round)):
                self.folder.mkdir(exist_ok=True)
                write_atomic(self.strategy_file(new.round), new.strategy_state)
        with writing(self.model_file):
            write_atomic(self.model_file, new.model)
        self._drop_old_states()

    def set_best_aside(self, *, numbered: bool) -> None:
        """Before a model that was judged on other data takes its place. If any round may do that, one file serves."""
        if number := self.best_round():
            aside = self.best_file.with_stem(f"best-{number if numbered else 'previous'}")
            with writing(aside):
                link_atomic(self.best_file, aside)

    def keep_as_best(self) -> None:
        """A copy, and no second name: each of the two files is the way out if the other is damaged."""
        with writing(self.best_file):
            write_atomic(self.best_file, pieces_of(self.model_file))

    def mark_sound(self) -> None:
        """The latest model is one to go back to."""
        with writing(self.folder):
            self.folder.mkdir(exist_ok=True)
            if not self.model_file.exists():
                self._start_file.touch()
                return
            if self.best_file.exists():
                link_atomic(self.best_file, self._sound_best_file)
            link_atomic(self.model_file, self._sound_model_file)
            self._start_file.unlink(missing_ok=True)

    def roll_back(self) -> None:
        """Make the last sound model the latest. If none was marked, nothing changes."""
        with writing(self.model_file):
            if self._sound_model_file.exists():
                if self._sound_best_file.exists():
                    link_atomic(self._sound_best_file, self.best_file)
                link_atomic(self._sound_model_file, self.model_file)
            elif self._start_file.exists() and self.model_file.exists():
                self.best_file.unlink(missing_ok=True)
                self.model_file.replace(self.model_file.with_name("diverged.safetensors"))

    def take_over(self, other: "Checkpoints") -> None:
        """Make its models the run's. The sound ones are of a later round, and go first."""
        self._unmark_sound()
        if _stamp(other.model_file).strategy:
            self.folder.mkdir(exist_ok=True)
            link_atomic(other.strategy_file(other.last_round()), self.strategy_file(other.last_round()))
        link_atomic(other.best_file, self.best_file)
        link_atomic(other.model_file, self.model_file)

    def forget_sound(self) -> None:
        """A run that has ended well needs nothing to go back to."""
        with contextlib.suppress(OSError):
            self._unmark_sound()
            self._drop_old_states()
            self.folder.rmdir()  # Unless the strategy has state.

    def strategy_file(self, number: int) -> Path:
        return self.folder / f"{number:04}.strategy"

    def _unmark_sound(self) -> None:
        for file in (self._start_file, self._sound_model_file, self._sound_best_file):
            file.unlink(missing_ok=True)

    def _checksums(self, number: int) -> dict[str, int]:
        return read_record(self._run.round_file(number), _RecordedChecksums).checksums

    def _without(self, file: Path) -> str:
        """What to do about a client's state that only this model names."""
        return best_is_lost(self._run) if file == self.best_file else f"Restore it from a copy, or remove {file}."

    def _drop_old_states(self) -> None:
        models = (self.model_file, self.best_file, self._sound_model_file, self._sound_best_file)
        stamps = filter(None, map(read_stamp, models))
        self.states.keep_only({digest for stamp in stamps for digest in stamp.clients.values()})
        needed = {self.strategy_file(_stamp(file).round) for file in (self.model_file, self._sound_model_file)}
        for file in set(self.folder.glob("[0-9]*.strategy")) - needed:
            file.unlink(missing_ok=True)


def keep_states(model_file: Path, source: StateFiles, target: StateFiles) -> None:
    """Give `target` the clients' states that this model names."""
    for digest in _stamp(model_file).clients.values():
        target.folder.mkdir(exist_ok=True)
        link_atomic(source.file(digest), target.file(digest))


def saved_classes(model_file: Path) -> list[str] | None:
    """The class names that a run's model was trained with. None for any other file."""
    if (stamp := read_stamp(model_file)) is None:
        return None
    beside = RunFolder(model_file.resolve().parent)  # Earlier releases named the classes only there.
    return beside.info().classes if stamp.classes is None and beside.info_file.exists() else stamp.classes


def best_is_lost(run: RunFolder) -> str:
    """What to do about it."""
    return f"Restore it from a copy. To go on without it, copy {run.model_file.name} to {run.best_file.name}."


def _stamp(model_file: Path, fix: str = "Restore it from a copy.") -> Stamp:
    if not model_file.exists():
        return Stamp(round=0)
    if (stamp := read_stamp(model_file)) is None:
        raise _damaged(model_file, fix)
    return stamp


def _verified_checksum(file: Path, recorded: int | None, fix: str) -> int:
    found = _checksum(_content(file, fix))
    if recorded is None:
        try:
            safetensors.deserialize(file.read_bytes())
        except safetensors.SafetensorError:
            raise _damaged(file, fix) from None
    if recorded not in (None, found):
        raise _damaged(file, fix)
    return found


def _checksum(pieces: Iterable[bytes | memoryview]) -> int:
    checksum = 0
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    return checksum


def _content(file: Path, fix: str = "") -> Iterator[bytes]:
    try:
        yield from pieces_of(file)
    except OSError as error:
        raise InputError(f"{file} cannot be read: {error.strerror}. {fix}".rstrip()) from None


def _damaged(file: Path, fix: str) -> InputError:
    return InputError(f"{file} is damaged, or is not the file that this run wrote. {fix}")
