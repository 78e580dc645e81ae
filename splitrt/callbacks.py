"""The interface for following a run as it goes: logging, tracking, notifying."""

from typing import Literal

from splitrt._runs.records import Round
from splitrt._runs.snapshot import Run

__all__ = ["Callback"]

DeviceEvent = Literal["joined", "lost", "dismissed"]


class Callback:
    """Is told what happens in a run. A job lists its own in `train.callbacks`, and any method may be left out.

    It runs on the coordinator, which waits for it. If it raises, the error is shown and the run goes on. Its attributes
    are not saved, so a resumed run has a new instance.
    """

    def on_start(self, run: Run) -> None:
        """The run begins, or resumes: `run.rounds` holds the rounds that it has already."""

    def on_round(self, finished: Round) -> None:
        """A round is finished, and it and its model are saved.

        The next round waits for this, so with such a method no round is evaluated while the next one trains.
        """

    def on_device(self, name: str, event: DeviceEvent, reason: str) -> None:
        """A device has "joined", was "lost", or was "dismissed" by the coordinator. `reason` is empty if it joined."""

    def on_warning(self, text: str) -> None:
        """There is a doubt about what is being trained. It is also in `Run.warnings`."""

    def on_end(self, run: Run) -> None:
        """The run has ended, as `run.status` says."""
