"""The fleet file of a live run: what its devices measured, as the planner takes it."""

from collections.abc import Iterable, Sequence

from msgspec.structs import asdict, replace

from splitrt._coordinator.aggregation.uploads import UploadReader
from splitrt._coordinator.fleet.member import Member
from splitrt._coordinator.fleet.survey import WAYS, Findings
from splitrt._coordinator.plans.job_choices import codec_choices, pinned_cuts
from splitrt._coordinator.preparation.model_cutting import ModelCutting
from splitrt._job import settings
from splitrt._profiling.memory import optimizer_states
from splitrt._transport.messages import SizeFactors
from splitrt._types import profiles as fleet
from splitrt._types.profiles import Link
from splitrt._types.spans import COORDINATOR


def describe_round(job: settings.Job, uploads: UploadReader) -> fleet.RoundProfile:
    """All but the coordinator's link, which depends on the devices."""
    algorithm = job.train.algorithm
    return fleet.RoundProfile(
        pace=job.train.pace,
        codecs=list(codec_choices(job)),
        lossy=job.wire.codec == "lossy",
        average_ms_per_mb=uploads.time_mean_ms_per_mb(),
        update_width=2.0 if uploads.precise else 1.0,
        accumulate=algorithm.accumulate,
        clips_norm=algorithm.clips_norm,
        pre_average=uploads.pre_average,
        pipeline=job.plan.pipeline,
        unsplit=job.plan.unsplit,
        shares_part2=algorithm.shares_part2,
        optimizer_copies=optimizer_states(job.train) + job.train.tail_average if algorithm.shares_part2 else 0.0,
        stale=algorithm.staleness,
        sequential=job.train.sequential,
        # A longer round could make clients miss the deadline that they would have met.
        replay=0 if job.train.replay == "auto" and job.train.round_deadline_s else job.train.replay,
    )


def describe_fleet(
    job: settings.Job,
    cutting: ModelCutting,
    clients: Sequence[Member],
    helpers: Sequence[Member],
    round_profile: fleet.RoundProfile,
) -> fleet.FleetProfile:
    """A path is as fast as its slower end, so a device's own link carries what its fastest path or burst did."""
    findings = clients[0].findings
    to_coordinator = [member.links[COORDINATOR] for member in (*clients, *helpers)]
    up_mbit, down_mbit = _fastest(map(_reverse, [*to_coordinator, *_in_bursts(findings, COORDINATOR)]))
    outline = cutting.outline
    return fleet.FleetProfile(
        layers=cutting.layers,
        clients=[_client(job, member, helpers, cutting) for member in clients],
        helpers=[_helper(member, clients) for member in helpers],
        min_client_layers=job.plan.min_client_layers,
        ties=outline.ties,
        networks=_media(findings, {client.name for client in clients}),
        emulated=job.emulated,
        round=replace(
            round_profile,
            up_mbit=up_mbit,
            down_mbit=down_mbit,
            batch_bytes=outline.example.size_bytes,
            shared_cores=None if job.emulated else _shared_cores([*clients, *helpers]),
        ),
    )


def _shared_cores(members: Sequence[Member]) -> int | None:
    """Only where all of a round is work for the same few cores: no GPU, and no link but loopback."""
    cores: set[int] = set()
    for member in members:
        if member.host or not (member.measured and member.measured.cores):
            return None
        cores.update(member.measured.cores)
    return len(cores) if len(cores) < len(members) else None


def _media(findings: Findings, clients: set[str]) -> list[fleet.SharedMedium]:
    media = (replace(each, clients=sorted(clients.intersection(each.clients))) for each in findings.media.values())
    return [medium for medium in media if medium.clients]


def _in_bursts(findings: Findings, hub: str) -> list[Link]:
    """What all of a hub's clients together can send it and get from it, if that is known."""
    rates = [findings.hub_mbit.get((hub, way), 0.0) for way in WAYS]
    return [Link(*rates)] if all(rates) else []


def _path(client: Member, helper: Member) -> Link:
    """A probe that may have had only a share of the medium gives way to what the two ends carried alone."""
    link = client.links[helper.name]
    if helper.name not in client.crowded or not client.findings.medium_of(client.name):
        return link
    own, far = client.links[COORDINATOR], helper.links[COORDINATOR]
    ends = Link(min(own.up_mbit, far.down_mbit), min(own.down_mbit, far.up_mbit))
    return Link(*_fastest([link, ends]), link.latency_ms)


def _client(job: settings.Job, member: Member, helpers: Sequence[Member], cutting: ModelCutting) -> fleet.ClientProfile:
    assert member.measured
    cuts, sized = pinned_cuts(job, member.joined.device), cutting.sized_for(member.name)
    up_mbit, down_mbit = _fastest(member.links.values())
    return fleet.ClientProfile(
        **_measurements(member),
        up_mbit=up_mbit,
        down_mbit=down_mbit,
        allowed_cuts=[cuts] if cuts else None,
        links={helper.name: _path(member, helper) for helper in helpers if helper.name in member.links},
        batches=cutting.batch_shares(member.name, member.dataset),
        load_ms=member.dataset.load_ms,
        encoded=_scaled_sizes(cutting.layers, member.measured.size_factors, sized.batch_share),
        batch_share=sized.batch_share,
        layer_memory=sized.layer_memory,
    )


def _scaled_sizes(
    layers: Sequence[fleet.LayerProfile], factors: SizeFactors, share: float
) -> dict[str, list[fleet.Encoded]]:
    sizes = {codec: [layer.size(codec).scaled(share) for layer in layers] for codec in factors}
    for codec, own in sizes.items():
        for index, (size, (of_output, of_gradient)) in enumerate(zip(own, factors[codec], strict=False)):
            own[index] = fleet.Encoded(size.output_bytes * of_output, size.gradient_bytes * of_gradient)
    return sizes


def _helper(member: Member, clients: Sequence[Member]) -> fleet.HelperProfile:
    assert isinstance(member.joined.device, settings.HelperSettings)
    inbound = (_reverse(client.links[member.name]) for client in clients if member.name in client.links)
    # Beside the coordinator, its path there does not cross the link that its clients use.
    known = [*map(_reverse, _in_bursts(member.findings, member.name))] or [member.links[COORDINATOR]]
    up_mbit, down_mbit = _fastest([*known, *inbound])
    max_clients = member.joined.device.max_clients
    assert member.measured
    return fleet.HelperProfile(
        **_measurements(member),
        max_clients=max_clients,
        concurrency=member.measured.concurrency,
        up_mbit=up_mbit,
        down_mbit=down_mbit,
    )


def _measurements(member: Member) -> dict:
    assert member.measured
    times = asdict(member.measured.profile)
    return times | {
        "name": member.name,
        "memory_bytes": member.budget_bytes,
        "codecs": member.measured.codecs,
        "coordinator": member.links[COORDINATOR],
    }


def _reverse(link: Link) -> Link:
    return Link(link.down_mbit, link.up_mbit, link.latency_ms)


def _fastest(links: Iterable[Link]) -> tuple[float, float]:
    ups, downs = zip(*((link.up_mbit, link.down_mbit) for link in links), strict=True)
    return max(ups), max(downs)
