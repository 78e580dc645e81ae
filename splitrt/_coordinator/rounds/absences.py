"""Which clients a round has to do without, and how much data goes with them."""

from collections.abc import Collection, Iterable, Mapping

from splitrt._coordinator.fleet.registry import Registry

STILL_BUSY = "it was still busy with an earlier round"


class Absences:
    """Remembers every client that the job lists or that has been in the run, so that none is missed in silence."""

    def __init__(self, listed: Iterable[str], registry: Registry) -> None:
        self._registry = registry
        self._known = set(listed)
        self._samples: dict[str, int] = {}

    def absent(self, available: Collection[str], reasons: Mapping[str, str]) -> dict[str, str]:
        """The clients that are not available, and why. `reasons` are those of the devices that have left."""
        for client in self._registry.present("client"):
            self._known.add(client.name)
            if client.described and client.described.dataset:
                self._samples[client.name] = client.dataset.samples
        return {name: self._why(name, reasons) for name in sorted(self._known.difference(available))}

    def samples(self, clients: Iterable[str]) -> dict[str, int]:
        """What each would have trained on. One that never described its data is not listed."""
        return {client: self._samples[client] for client in clients if client in self._samples}

    def _why(self, name: str, reasons: Mapping[str, str]) -> str:
        member = self._registry.members.get(name)
        if member is None:
            return f"it was absent: {reasons[name].rstrip('.')}" if name in reasons else "it had not joined"
        if member.behind:
            return STILL_BUSY
        if member.no_data:
            return member.no_data
        delay = member.delay()
        return f"it was not ready: {delay}" if delay else "it could reach no helper"
