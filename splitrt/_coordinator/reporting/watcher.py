"""What a coordinator tells whoever started it."""

from typing import TYPE_CHECKING, Protocol

from splitrt._algorithm.plan import RoundPlan
from splitrt._runs.folder import RunFolder
from splitrt._transport.addresses import Address
from splitrt._transport.calls import RunStatus
from splitrt.callbacks import Callback

if TYPE_CHECKING:
    from splitrt._coordinator.plans.estimate import RunEstimate


class Warn(Protocol):
    """Where every doubt about what is being trained goes, as a sentence. To say one again does no harm."""

    def __call__(self, *warnings: str) -> None: ...


def hears_rounds(callback: Callback) -> bool:
    return getattr(callback.on_round, "__func__", None) is not Callback.on_round


class Watcher(Callback):
    """A callback that also hears of devices and plans. This one tells nobody; the terminal's display overrides it."""

    #: If false, the run stops at its first plan, and `estimated` is called.
    trains = True
    #: If true, no round is begun before the last one is saved.
    holds_rounds = False

    def on_warning(self, text: str) -> None:
        self.warn(text)

    def listening(self, folder: RunFolder, addresses: list[Address]) -> None:
        """The tickets are written, and devices can join."""

    def note(self, text: str) -> None:
        """Something ordinary has happened."""

    def warn(self, text: str) -> None:
        """Something has gone wrong."""

    def status(self, status: RunStatus) -> None:
        """Called a few times a second."""

    def planned(self, plan: RoundPlan, layer_names: list[str]) -> None:
        """Called for the first plan, and for each that differs from the one before."""

    def estimated(self, estimate: "RunEstimate") -> None:
        """In place of training."""
