"""How long transfers take on links that several devices share."""

from collections.abc import Iterable
from typing import Any, NamedTuple, TypeVar

from msgspec.structs import replace

from splitrt._types.profiles import ClientProfile, FleetProfile, HelperProfile, Link, SharedMedium
from splitrt._types.spans import COORDINATOR, Span

#: What transfers on a medium compete for: its name, and "up" or "down". At half duplex all take the channel "up".
Channel = tuple[str, str]
#: A path that is slower than this share of its medium's rate has a limit of its own. Else the medium hides that limit.
DISTINCT = 0.75
_Rated = TypeVar("_Rated", Link, ClientProfile)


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
    """Each device's own link is a queue per direction. Transfers must be sent in order of time."""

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


def paths_of(fleet: FleetProfile, transfers: Iterable[Span]) -> dict[tuple[str, str], NetworkPath]:
    """By sender and receiver, those that these transfers took, as far as the fleet has them."""
    media, pairs = media_by_client(fleet), {frozenset((span.sender, span.device)) for span in transfers}
    devices: list[ClientProfile | HelperProfile] = [*fleet.clients, *fleet.helpers]
    known = [path for device in devices for path in coordinator_paths(fleet, device, media.get(device.name))]
    for client in fleet.clients:
        for helper in fleet.helpers:
            if {client.name, helper.name} in pairs and helper_link(client, helper.name):
                known += helper_paths(client, helper, media.get(client.name))
    return {(path.sender, path.receiver): path for path in known}


def with_medium_speed(fleet: FleetProfile, medium: SharedMedium, up: float, down: float) -> FleetProfile:
    """The medium's rates times these factors. The paths that were measured at its rate get faster with it."""

    def faster(mbit: float, medium_mbit: float | None, factor: float) -> float:
        return mbit * factor if medium_mbit and factor > 1 and mbit >= DISTINCT * medium_mbit else mbit

    def changed(link: _Rated) -> _Rated:
        up_mbit, down_mbit = faster(link.up_mbit, medium.up_mbit, up), faster(link.down_mbit, medium.down_mbit, down)
        return replace(link, up_mbit=up_mbit, down_mbit=down_mbit)

    def client(old: ClientProfile) -> ClientProfile:
        links = old.links and {helper: changed(link) for helper, link in old.links.items()}
        return replace(changed(old), links=links, coordinator=old.coordinator and changed(old.coordinator))

    new = replace(
        medium, up_mbit=medium.up_mbit and medium.up_mbit * up, down_mbit=medium.down_mbit and medium.down_mbit * down
    )
    members = set(medium.clients)
    return replace(
        fleet,
        clients=[client(each) if each.name in members else each for each in fleet.clients],
        networks=[new if each.name == medium.name else each for each in fleet.networks],
    )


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
