"""`--from-round`: making a snapshot the run's latest round, and setting the later rounds aside.

The run's files as they are to be are first made ready in a hidden folder, and all the present ones get second names in
`set-aside/K/`. Writing `run.json` into the hidden folder then decides it: a kill before leaves the run as it was, and
after it the next resume finishes the work. `privacy.json` is never touched, so what was spent stays spent.
"""

import shutil
from pathlib import Path

from splitrt._files import link_atomic, pieces_of, write_atomic
from splitrt._model.building.stamp import read_stamp
from splitrt._runs.checkpoints import Checkpoints, writing
from splitrt._runs.folder import RunFolder
from splitrt._runs.occupancy import snapshot_folder, snapshot_rounds
from splitrt._runs.round_snapshots import Snapshots

#: These are replaced and never changed, so a second name keeps them. Those that grow are copied.
_LINKED = (
    *("run.json", "fleet.json", "kernels.json", "*.safetensors", "rounds/*.json"),
    *("checkpoints/*", "clients/*.safetensors", "snapshots/base.safetensors", "model-code/**/*"),
    *("adapter/**/*", "best-adapter/**/*"),
)
_COPIED = ("summary.json", "rounds.csv")


class GoingBack:
    def __init__(self, run: RunFolder, snapshots: Snapshots) -> None:
        self._run, self._snapshots = run, snapshots
        self.ready = RunFolder(run.path / ".going-back")
        self._checkpoints = Checkpoints(run, self.ready)

    def prepare(self, number: int) -> Checkpoints:
        """Those of that snapshot, which are checked. The run is still as it was."""
        with writing(self.ready.path):
            self.ready.path.mkdir()
            self._snapshots.unpack(number, self._checkpoints)
        return self._checkpoints

    def set_aside(self, number: int) -> Path | None:
        """Returns a run folder with the run as it is, and its snapshots after that round. None if that is its last."""
        run, unfinished = self._run, self.ready.path / "aside"
        if not run.round_file(number + 1).exists():
            return None
        later = [snapshot_folder(run, each) for each in snapshot_rounds(run) if each > number]
        linked = [file for pattern in _LINKED for file in run.path.glob(pattern) if file.is_file()]
        linked += [file for folder in later for file in folder.rglob("*") if file.is_file()]
        parent = run.path / "set-aside"
        with writing(parent):
            for file in linked:
                (target := unfinished / file.relative_to(run.path)).parent.mkdir(parents=True, exist_ok=True)
                link_atomic(file, target)
            for name in _COPIED:
                if (run.path / name).exists():
                    write_atomic(unfinished / name, pieces_of(run.path / name))
            parent.mkdir(exist_ok=True)
            last = max((int(each.name) for each in parent.iterdir() if each.name.isdecimal()), default=0)
            return unfinished.rename(parent / str(last + 1))

    def finish(self) -> None:
        """Carry it out if it was decided, and else forget it. Each step may be done again."""
        run, ready = self._run, self.ready
        with writing(run.path):
            if ready.info_file.exists():
                number = self._checkpoints.last_round()
                link_atomic(ready.summary_file, run.summary_file)
                Checkpoints(run).take_over(self._checkpoints)
                link_atomic(ready.info_file, run.info_file)
                self._snapshots.drop_after(number)
                for file in run.path.glob("rounds/*.json"):
                    if file.stem.isdecimal() and int(file.stem) > number:
                        file.unlink()
                for file in run.path.glob("best-*.safetensors"):
                    if (stamp := read_stamp(file)) and stamp.round > number:
                        file.unlink()
                ready.info_file.unlink()
            if ready.path.exists():
                shutil.rmtree(ready.path)
