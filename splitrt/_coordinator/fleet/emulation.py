"""What each device is told to emulate of its link and its network."""

import weakref

from splitrt._errors import InputError
from splitrt._job.settings import DeviceSettings, Job, LinkSettings
from splitrt._transport.pacing import Emulation, Rates, create_medium, medium_file
from splitrt._transport.place import machine_id


def _remove(media: list[str]) -> None:
    for medium in media:
        medium_file(medium).unlink(missing_ok=True)


class EmulatedLinks:
    """Owns the memory in which the clients of an emulated network take turns."""

    def __init__(self, job: Job, run: str, trace_s: float) -> None:
        """`run` is new for each coordinator, and `trace_s` is where the traces stand before its first round."""
        self._traces, self._trace_s = job.traces, trace_s
        shared = {client.network.name for client in job.clients if client.network and client.network.paces}
        self._media = {name: f"{run} {name}" for name in shared}
        for medium in self._media.values():
            create_medium(medium)
        #: It is also called if the coordinator fails before it has a fleet to finish.
        self.close = weakref.finalize(self, _remove, list(self._media.values()))

    def check(self, device: DeviceSettings, machine: str) -> None:
        if device.network and device.network.paces and machine != machine_id():
            raise InputError(device.network.needs_one_machine(device.name))

    def of(self, device: DeviceSettings) -> Emulation:
        network = device.network
        return Emulation(
            own=self._rates(device),
            shared=self._rates(network) if network else [],
            medium=self._media.get(network.name, "") if network else "",
            half_duplex=bool(network and network.paces and network.half_duplex),
            delay_ms=sum(each.link_delay_ms or 0.0 for each in (device, network) if each),
            trace_s=self._trace_s,
        )

    def _rates(self, link: LinkSettings) -> Rates:
        if link.link_trace:
            return self._traces[link.link_trace]
        return [(0.0, link.link_mbit)] if link.link_mbit else []
