"""How long transfers take on links that several devices share."""

from typing import Any, NamedTuple

from splitrt._types.profiles import ClientProfile, FleetProfile, HelperProfile, Link, SharedMedium
from splitrt._types.spans import COORDINATOR

#: What transfers on a medium compete for: its name, and "up" or "down". At half duplex all take the channel "up".
Channel = tuple[str, str]


class NetworkPath(NamedTuple):
    """One direction between two devices: through the sender's link, any shared medium, and the receiver's link."""

    sender: str
    receiver: str
    sender_ms_per_byte: float
    receiver_ms_per_byte: float
    latency_ms: float
    channel: Channel | None = None
    medium_ms_per_byte: float = 0.0

    @property
    def ms_per_byte(self) -> float:
        return max(self.sender_ms_per_byte, self.receiver_ms_per_byte, self.medium_ms_per_byte)

    def uncontended_ms(self, size_bytes: Any) -> Any:
        """The time of a transfer, or of an array of them, with nothing else in its way."""
        return size_bytes * self.ms_per_byte + self.latency_ms


#: From a device, and back to it.
Paths = tuple[NetworkPath, NetworkPath]


class Network:
    """Each device's link is a queue per direction. Media are not counted here. Transfers must be sent in order of time."""

    def __init__(self) -> None:
        self._sent_ms: dict[str, float] = {}
        self._received_ms: dict[str, float] = {}

    def send(self, path: NetworkPath, size_bytes: float, now_ms: float) -> float:
        """When the last byte arrives. Chunks cut through, so the two links work at the same time."""
        sender, receiver, sender_ms_per_byte, receiver_ms_per_byte, latency_ms, _, _ = path
        start_ms = max(now_ms, self._sent_ms.get(sender, 0.0))
        end_ms = self._sent_ms[sender] = start_ms + size_bytes * sender_ms_per_byte
        if receiver_ms_per_byte:
            # A transfer that queues at a slower sender must not keep the receiver from others until its turn comes.
            booked_ms = start_ms if receiver_ms_per_byte >= sender_ms_per_byte else now_ms
            received_ms = max(booked_ms, self._received_ms.get(receiver, 0.0)) + size_bytes * receiver_ms_per_byte
            self._received_ms[receiver] = received_ms
            end_ms = max(end_ms, received_ms)
        return end_ms + latency_ms


def helper_link(client: ClientProfile, helper: str) -> Link | None:
    return Link(client.up_mbit, client.down_mbit) if client.links is None else client.links.get(helper)


def coordinator_link(device: ClientProfile | HelperProfile) -> Link:
    """The measured path, or else the device's own link."""
    return device.coordinator or Link(device.up_mbit or float("inf"), device.down_mbit or float("inf"))


def media_by_client(fleet: FleetProfile) -> dict[str, SharedMedium]:
    return {client: medium for medium in fleet.networks for client in medium.clients}


def helper_paths(client: ClientProfile, helper: HelperProfile, medium: SharedMedium | None) -> Paths:
    """To the helper and back."""
    link = helper_link(client, helper.name)
    assert link is not None
    return _paths(client.name, link, helper.name, helper.up_mbit, helper.down_mbit, medium)


def coordinator_paths(fleet: FleetProfile, device: ClientProfile | HelperProfile, medium: SharedMedium | None) -> Paths:
    """To the coordinator and back."""
    rates = (fleet.round.up_mbit, fleet.round.down_mbit) if fleet.round else (None, None)
    return _paths(device.name, coordinator_link(device), COORDINATOR, *rates, medium)


def _paths(
    device: str, link: Link, hub: str, hub_up: float | None, hub_down: float | None, medium: SharedMedium | None
) -> Paths:
    up = NetworkPath(device, hub, _ms_per_byte(link.up_mbit), _ms_per_byte(hub_down), link.latency_ms)
    down = NetworkPath(hub, device, _ms_per_byte(hub_up), _ms_per_byte(link.down_mbit), link.latency_ms)
    if medium and medium.up_mbit:
        up = up._replace(channel=(medium.name, "up"), medium_ms_per_byte=_ms_per_byte(medium.up_mbit))
    if medium and medium.down_mbit:
        channel = medium.name, "up" if medium.half_duplex else "down"
        down = down._replace(channel=channel, medium_ms_per_byte=_ms_per_byte(medium.down_mbit))
    return up, down


def _ms_per_byte(mbit: float | None) -> float:
    return 8e-3 / mbit if mbit else 0.0
