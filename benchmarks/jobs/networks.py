"""What the benchmark of shared networks does inside a coordinator."""

import json
import subprocess

from msgspec.structs import replace

import splitrt
from splitrt._coordinator.plans import round_planner
from splitrt._planning.calibration.forecaster import Forecaster
from splitrt._types.profiles import FleetProfile


class Reshape(splitrt.Callback):
    """Between two rounds, has the kernel give the queues their next rates. splitrt is told nothing."""

    def on_start(self, run: splitrt.Run) -> None:
        self._commands = json.loads((run.path.parent / "shaping.json").read_text())

    def on_round(self, finished: splitrt.Round) -> None:
        for command in self._commands.get(str(finished.round + 1), ()):
            subprocess.run(command, check=True, timeout=30)


class InTurns(splitrt.Callback):
    """Every second round is planned as if the links were private. All are planned afresh, from the first profiles."""

    def on_start(self, run: splitrt.Run) -> None:
        self._is_blind, describe = False, round_planner.describe_fleet

        def described(*arguments: object) -> FleetProfile:
            fleet = describe(*arguments)
            return replace(fleet, networks=[]) if self._is_blind else fleet

        round_planner.describe_fleet = described
        round_planner.RoundPlanner.learn = Forecaster.reconsidered = lambda *_: None

    def on_round(self, finished: splitrt.Round) -> None:
        self._is_blind = finished.round % 2 == 1
