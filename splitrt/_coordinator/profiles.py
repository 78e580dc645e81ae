"""The fleet file of a live run: what its devices measured, as the planner takes it."""

from collections.abc import Iterable, Sequence
from typing import cast

import msgspec

from splitrt._coordinator.global_model import GlobalModel
from splitrt._coordinator.roster import Member
from splitrt._errors import InputError
from splitrt._job import settings
from splitrt._job.extensions import name_of
from splitrt._transport.blobs import CodecName
from splitrt._types import profiles as fleet
from splitrt._types.outline import Outline
from splitrt._types.profiles import Cuts, Link
from splitrt._types.spans import COORDINATOR


def codec_choices(job: settings.Job) -> list[CodecName]:
    return ["none", "packed"] if job.wire.codec == "auto" else [cast(CodecName, name_of(job.wire.codec))]


def pinned_cuts(job: settings.Job, device: settings.DeviceSettings) -> Cuts | None:
    own = device.cuts if isinstance(device, settings.ClientSettings) else None
    return own or (None if job.plan.cuts == "auto" else job.plan.cuts)


def check_pinned_cuts(job: settings.Job, model: GlobalModel) -> None:
    count = len(model.layers)
    for client in job.clients:
        if (cuts := pinned_cuts(job, client)) and not model.outline.allows(*cuts):
            setting = f"clients.{client.name}.cuts" if client.cuts else "plan.cuts"
            why = f"it has {count} layers, and no part may be empty" if cuts[1] >= count else "it cannot be cut there"
            raise InputError(
                f"{job.file}: {setting} = {list(cuts)} does not fit the model: {why}. See `splitrt profile`."
            )


def describe_fleet(
    job: settings.Job,
    model: GlobalModel,
    clients: Sequence[Member],
    helpers: Sequence[Member],
    average_ms_per_mb: float,
) -> fleet.FleetProfile:
    """A path is as fast as its slower end, so the fastest path through a device tells its own link's rate."""
    to_coordinator = [member.links[COORDINATOR] for member in (*clients, *helpers)]
    up_mbit, down_mbit = _fastest(map(_reverse, to_coordinator))
    return fleet.FleetProfile(
        layers=_private_layers(job, model),
        clients=[_client(job, member, helpers) for member in clients],
        helpers=[_helper(member, clients) for member in helpers],
        min_client_layers=job.plan.min_client_layers,
        ties=model.outline.ties,
        emulated=job.emulated,
        round=fleet.RoundProfile(
            pace=job.train.pace,
            codecs=list(codec_choices(job)),
            up_mbit=up_mbit,
            down_mbit=down_mbit,
            average_ms_per_mb=average_ms_per_mb,
            update_width=2.0 if model.precise else 1.0,
        ),
    )


def _private_layers(job: settings.Job, model: GlobalModel) -> list[fleet.LayerProfile]:
    """A first part without weights, such as a lone Flatten, would send the inputs as they are. Only a pin allows it."""
    outline, count, least = model.outline, len(model.layers), job.plan.min_client_layers
    first = first_weighted_cut(outline)
    if not any(outline.allows(a, b) for a in range(max(first, least), count) for b in range(a, count - least + 1)):
        return model.layers
    pinned = {cut for client in job.clients for cut in pinned_cuts(job, client) or ()}
    return [
        layer if cut >= first or cut in pinned else msgspec.structs.replace(layer, can_cut_after=False)
        for cut, layer in enumerate(model.layers, 1)
    ]


def first_weighted_cut(outline: Outline) -> int:
    return next((cut for cut, layer in enumerate(outline.layers, 1) if layer.state), 1)


def _client(job: settings.Job, member: Member, helpers: Sequence[Member]) -> fleet.ClientProfile:
    assert member.measured
    cuts = pinned_cuts(job, member.joined.device)
    up_mbit, down_mbit = _fastest(member.links.values())
    return fleet.ClientProfile(
        **_measurements(member),
        up_mbit=up_mbit,
        down_mbit=down_mbit,
        allowed_cuts=[cuts] if cuts else None,
        links={helper.name: member.links[helper.name] for helper in helpers if helper.name in member.links},
        batches=[(count, size / job.train.batch_size) for count, size in member.dataset.batches],
        load_ms=member.dataset.load_ms,
        loss_ms=member.measured.profile.loss_ms,
    )


def _helper(member: Member, clients: Sequence[Member]) -> fleet.HelperProfile:
    assert isinstance(member.joined.device, settings.HelperSettings)
    inbound = (_reverse(client.links[member.name]) for client in clients if member.name in client.links)
    up_mbit, down_mbit = _fastest([member.links[COORDINATOR], *inbound])
    max_clients = member.joined.device.max_clients
    return fleet.HelperProfile(**_measurements(member), max_clients=max_clients, up_mbit=up_mbit, down_mbit=down_mbit)


def _measurements(member: Member) -> dict:
    assert member.measured
    times = msgspec.structs.asdict(member.measured.profile)
    del times["loss_ms"]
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
