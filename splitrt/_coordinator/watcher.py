"""What a coordinator tells whoever is watching. This one tells nobody; the terminal's display overrides it."""

from splitrt._runs.folder import RunFolder
from splitrt._runs.records import Round
from splitrt._transport.addresses import Address
from splitrt._transport.calls import RunStatus
from splitrt._types.round_plan import RoundPlan


class Watcher:
    def listening(self, folder: RunFolder, addresses: list[Address]) -> None:
        """The tickets are written, and devices can join."""

    def note(self, text: str) -> None:
        pass

    def warn(self, text: str) -> None:
        pass

    def status(self, status: RunStatus) -> None:
        """Called a few times a second."""

    def planned(self, plan: RoundPlan, layer_names: list[str]) -> None:
        """Called for the first plan, and for each that differs from the one before."""

    def round_finished(self, finished: Round, rounds: int) -> None:
        pass
