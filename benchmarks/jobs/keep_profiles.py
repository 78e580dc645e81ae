"""Keeps a run's profiles as they were measured, which a replay starts from. `fleet.json` soon holds corrected ones."""

import shutil

import splitrt


class KeepProfiles(splitrt.Callback):
    def on_start(self, run: splitrt.Run) -> None:
        self._folder = run.path

    def on_round(self, finished: splitrt.Round) -> None:
        if finished.round == 1:
            shutil.copy(self._folder / "fleet.json", self._folder / "profiled.json")
