"""For runs that count rounds without emulation: the plan of an emulated run, and a test set that is quick to pass."""

from pathlib import Path
from typing import Any

from splitrt._runs.folder import RunFolder
from splitrt.data import fashion_mnist
from splitrt.planners import Choice, FleetView, Planner

TEST_IMAGES = 2000


class SamePlan(Planner):
    """Micro-batches only save time on slow links, so they are left out."""

    def __init__(self, run: str) -> None:
        folder = RunFolder(Path(run))
        self._choices = folder.record(len(folder.summary().rounds)).plans[0].choices

    def choose(self, fleet: FleetView) -> dict[str, Choice]:
        planned = {client: self._choices[client] for client in fleet.clients}
        return {client: Choice(each.cuts, each.codec.name, each.helper) for client, each in planned.items()}


def held_out(path: str, size: int, channels: int, mean: float, std: float) -> Any:
    return fashion_mnist(path, split="test", limit=TEST_IMAGES, size=size, channels=channels, mean=mean, std=std)
