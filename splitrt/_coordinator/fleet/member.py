"""One device of a run, as the coordinator knows it."""

from dataclasses import dataclass, field
from typing import Literal

from msgspec.structs import replace

from splitrt._coordinator.fleet.admission import Joined
from splitrt._coordinator.fleet.survey import Findings
from splitrt._transport import messages as m
from splitrt._types.profiles import Link
from splitrt._types.spans import COORDINATOR


@dataclass
class Member:
    """A device in the run, and what is known of it so far."""

    joined: Joined
    described: m.Described | None = None
    measuring: bool = False
    measured: m.Measured | None = None
    #: Whether a client hears each helper that it was introduced to; None until that is known.
    reach: dict[str, bool | None] = field(default_factory=dict)
    #: The probed paths, the one to the coordinator among them.
    links: dict[str, Link] = field(default_factory=dict)
    #: The peer whose link it is probing now.
    probing: str | None = None
    #: The peers that it probed while another probe may have been on the same medium.
    crowded: set[str] = field(default_factory=set)
    #: It has taken part in a whole survey of shared media.
    surveyed: bool = False
    #: Its memory for planning: what it reported, or less once it has run out.
    budget_bytes: float = 0.0
    #: The frozen weights that it holds.
    frozen: set[str] = field(default_factory=set)
    #: Those that it has on its disk, each with whether it is rounded there.
    stored: dict[str, bool] = field(default_factory=dict)
    #: It is still busy with an earlier round, and gets no orders until it answers a ping.
    behind: bool = False
    #: It has been asked for the length of its data, and has yet to answer.
    counting: bool = False
    #: Its latest answer.
    count: m.Recounted | None = None
    #: Under `data.reload`, why it cannot train for now. It stays in the run, and is asked again.
    no_data: str = ""
    #: How many devices were there when it joined.
    number: int = 0
    #: What bursts have shown of the network. All members have the same.
    findings: Findings = field(default_factory=Findings)

    @property
    def name(self) -> str:
        return self.joined.name

    @property
    def role(self) -> Literal["client", "helper"]:
        return self.joined.role

    @property
    def key(self) -> str:
        return self.joined.key

    @property
    def machine(self) -> str:
        return self.joined.machine

    @property
    def host(self) -> str:
        return self.joined.host

    @property
    def may_share(self) -> bool:
        """Whether its bytes may cross a medium on their way to the coordinator."""
        return bool(self.host or self.joined.device.network)

    @property
    def slowdown(self) -> float | None:
        return self.joined.device.slowdown

    @property
    def has_emulated_link(self) -> bool:
        """Whether emulation gives it a rate of its own."""
        return self.joined.device.paces

    @property
    def has_hosts_link(self) -> bool:
        """Whether emulation leaves its paths as those of its host."""
        device = self.joined.device
        return not (device.paces or device.link_delay_ms or device.network)

    @property
    def follows_trace(self) -> bool:
        device = self.joined.device
        return bool(device.link_trace or (device.network and device.network.link_trace))

    @property
    def dataset(self) -> m.DataSummary:
        assert self.described and self.described.dataset
        return self.described.dataset

    def take_count(self, count: m.Recounted) -> None:
        """Its summary stays the same object unless its data has changed."""
        assert self.described
        self.counting, self.count, before = False, count, self.dataset
        stats = count.stats or (before.stats and replace(before.stats, samples=count.samples))
        now = replace(before, samples=count.samples, batches=count.batches, held_out_batches=count.held_out_batches)
        if (now := replace(now, stats=stats)) != before and not count.problem:
            self.described = replace(self.described, dataset=now)

    def may_use(self, helper: str) -> bool:
        allowed = getattr(self.joined.device, "helpers", None)
        return allowed is None or helper in allowed

    def unprobed(self) -> list[str]:
        peers = [COORDINATOR, *(helper for helper, heard in self.reach.items() if heard)]
        return [peer for peer in peers if peer not in self.links]

    def delay(self) -> str | None:
        """What it has yet to do before a round can count on it."""
        if self.described is None and self.no_data:
            return None
        if self.described is None:
            return "loading its data" if self.role == "client" else "connecting"
        if self.measured is None:
            return "profiling" if self.measuring else "waiting to profile"
        if unknown := [helper for helper, heard in self.reach.items() if heard is None]:
            return f"dialling {', '.join(unknown)}"
        return "measuring its links" if self.unprobed() else None
