"""The rounds that `train.snapshot_every` keeps: `snapshots/N/`, each with all that a run needs to go on from round N.

model.safetensors, best.safetensors  the two models as they were then
*.changes                            in place of either: only its tensors that differ from `snapshots/base.safetensors`
strategy, clients/, run.json         the strategy's state, the clients' states, and the run's warnings

Nearly all are second names of the run's own files, so that a file which stays the same is stored once.
"""

import shutil
from pathlib import Path

from safetensors import SafetensorError
from torch import Tensor

from splitrt._errors import InputError
from splitrt._files import link_atomic, pieces_of, write_atomic
from splitrt._hardware.tensor_bytes import bytes_of
from splitrt._model.building.stamp import Stamp, read_stamp, stamped
from splitrt._model.building.weight_files import read_tensors
from splitrt._runs.checkpoints import Checkpoints, keep_states, writing
from splitrt._runs.client_states import StateFiles
from splitrt._runs.folder import RunFolder
from splitrt._runs.occupancy import snapshot_folder, snapshot_rounds

#: A model is kept whole, for any program to load, unless the base has over this share of it, as with frozen weights.
_MOST_REPEATED = 0.1
_CHANGES, _STRATEGY = ".changes", "strategy"
_FIX = "Restore it from a copy, or go back to another round."


class Snapshots:
    """A snapshot gets its name only when it is whole."""

    def __init__(self, run: RunFolder) -> None:
        self._run = run
        self._unfinished = snapshot_folder(run, 0).with_name(".unfinished")
        self.base_file = self._unfinished.with_name("base.safetensors")
        #: By round, the latest snapshot's two models. One of them is likely to be the next one's best.
        self._kept: dict[int, Path] = {}

    def take(self, checkpoints: Checkpoints) -> None:
        """Of the latest round, unless it has one."""
        run, number, folder = self._run, checkpoints.last_round(), self._unfinished
        if (final := snapshot_folder(run, number)).exists():
            return
        with writing(final):
            shutil.rmtree(folder, ignore_errors=True)
            folder.mkdir(parents=True)
            self._kept[number] = model = self._keep(run.model_file, number)
            best = self._keep(run.best_file, best_round := checkpoints.best_round())
            if _stamp(run.model_file).strategy:
                link_atomic(checkpoints.strategy_file(number), folder / _STRATEGY)
            link_atomic(run.info_file, folder / run.info_file.name)
            if not self.base_file.exists():
                link_atomic(run.model_file, self.base_file)
            folder.rename(final)
        self._kept = {best_round: final / best.name, number: final / model.name}

    def unpack(self, number: int, into: Checkpoints) -> None:
        """Give `into` the files of that round, each as the run once wrote it."""
        folder = snapshot_folder(self._run, number)
        model, best = into.model_file, into.best_file
        self._unpack_model(folder, model)
        self._unpack_model(folder, best)
        into.verify_model(model, _FIX, shown_as=folder)
        into.verify_model(best, _FIX, shown_as=folder)
        if _stamp(model).strategy:
            into.verify_strategy(folder / _STRATEGY, number, _FIX)
            into.folder.mkdir(exist_ok=True)
            link_atomic(folder / _STRATEGY, into.strategy_file(number))
        StateFiles(folder).verify({*_stamp(model).clients.values(), *_stamp(best).clients.values()}, _FIX)
        for file in (model, best):
            keep_states(file, StateFiles(folder), into.states)

    def drop_after(self, number: int) -> None:
        """Those of rounds that the run no longer has."""
        self._kept = {}
        for later in snapshot_rounds(self._run):
            if later > number:
                with writing(self._unfinished):
                    shutil.rmtree(self._unfinished, ignore_errors=True)
                    shutil.rmtree(snapshot_folder(self._run, later).rename(self._unfinished))

    def _keep(self, file: Path, number: int) -> Path:
        keep_states(file, StateFiles(self._run.path), StateFiles(self._unfinished))
        kept = self._unfinished / file.name
        if (earlier := self._kept.get(number)) and earlier.exists():
            link_atomic(earlier, kept := kept.with_suffix(earlier.suffix))
            return kept
        own, base = read_tensors(file), read_tensors(self.base_file) if read_stamp(self.base_file) else {}
        same = {
            key
            for key, tensor in own.items()
            if own.keys() == base.keys()
            and (tensor.shape, tensor.dtype) == (base[key].shape, base[key].dtype)
            and bytes_of(tensor) == bytes_of(base[key])
        }
        if sum(own[key].nbytes for key in same) <= _MOST_REPEATED * file.stat().st_size:
            link_atomic(file, kept)
        else:
            changes = {key: tensor for key, tensor in own.items() if key not in same}
            write_atomic(kept := kept.with_suffix(_CHANGES), stamped(changes, _stamp(file)))
        return kept

    def _unpack_model(self, folder: Path, target: Path) -> None:
        """A copy, so that the run's file and the snapshot's are not damaged together."""
        whole, changes = folder / target.name, (folder / target.name).with_suffix(_CHANGES)
        if changes.exists():
            write_atomic(target, stamped(_tensors(self.base_file) | _tensors(changes), _stamp(changes)))
        else:
            _stamp(whole)
            write_atomic(target, pieces_of(whole))


def _stamp(file: Path) -> Stamp:
    if (stamp := read_stamp(file)) is None:
        raise InputError(f"{file} is missing or damaged. {_FIX}")
    return stamp


def _tensors(file: Path) -> dict[str, Tensor]:
    _stamp(file)
    try:
        return read_tensors(file)
    except SafetensorError:
        raise InputError(f"{file} is damaged. {_FIX}") from None
