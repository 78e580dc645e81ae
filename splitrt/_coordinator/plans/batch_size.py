"""The batch size with which a fleet that lacks memory would get a plan."""

from collections.abc import Collection, Iterator, Mapping
from typing import TypeVar

from msgspec.structs import replace

from splitrt._coordinator.preparation.model_cutting import ModelCutting, Sized
from splitrt._errors import InputError, NoPlanError
from splitrt._job.plan_file import PlanFile
from splitrt._planning.cuts import CutTable
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.single_cuts import best_single_cuts
from splitrt._transport.messages import DataSummary
from splitrt._types.profiles import ClientProfile, DeviceProfile, FleetProfile
from splitrt._words import some

_TRIAL_S = 0.5
D = TypeVar("D", bound=DeviceProfile)


def batch_size_advice(
    fleet: FleetProfile, cutting: ModelCutting, datasets: Mapping[str, DataSummary], planner: str | PlanFile
) -> str:
    """A sentence to add to a refusal. There is none unless a plan was really found at a smaller size.

    It is first lowered only for the clients that have no room themselves, and failing that for all.
    """
    listed = {client.name: client for client in cutting.job.clients}
    cramped = [client.name for client in fleet.clients if client.name in listed and not _has_room(fleet, client)]
    for group in filter(None, (cramped, list(datasets))):
        for size, sized in _smaller(cutting, {name: datasets[name] for name in group}):
            if _has_plan(_with_sizes(fleet, cutting, sized, on_helpers=group is not cramped), cutting, planner):
                if group is cramped:
                    fix = f"set {some([f'clients.{name}.batch_size = {size}' for name in cramped])}"
                else:
                    own = any((each.batch_size or 0) > size for each in listed.values())
                    fix = f"set train.batch_size = {size}{', and give no client more' * own}"
                now = max(datasets[name].example.samples for name in group)
                return f" Batch size {size} would fit, in place of {now}: {fix}."
    return ""


def _has_room(fleet: FleetProfile, client: ClientProfile) -> bool:
    try:
        CutTable(replace(fleet, clients=[client])).legal(client)
    except NoPlanError:
        return False
    return True


def _smaller(cutting: ModelCutting, datasets: Mapping[str, DataSummary]) -> Iterator[tuple[int, dict[str, Sized]]]:
    """Each size is half the one before, or one less where that would leave a last batch that the model cannot take."""
    half = max(dataset.example.samples for dataset in datasets.values())
    while half := half // 2:
        for size in filter(None, (half, half - 1)):
            larger = {name: dataset for name, dataset in datasets.items() if dataset.example.samples > size}
            sized = {name: own for name, dataset in larger.items() if (own := cutting.sized_down(dataset, size))}
            if len(sized) == len(larger):
                yield size, sized
                break


def _with_sizes(
    fleet: FleetProfile, cutting: ModelCutting, sized: Mapping[str, Sized], *, on_helpers: bool
) -> FleetProfile:
    """A device measures no layer that it cannot hold, but would at the smaller size."""
    count, clients = len(fleet.layers), []
    for client in fleet.clients:
        if own := sized.get(client.name):
            a, b = (client.allowed_cuts or [cutting.smallest_cuts])[0]
            client = _measured_on(client, {*range(a), *range(b, count)})
            client = replace(client, batch_share=own.batch_share, layer_memory=own.layer_memory)
        clients.append(client)
    if not on_helpers:
        return replace(fleet, clients=clients)
    largest = max(clients, key=lambda client: client.batch_share).own_layers(fleet.layers)
    helpers = [_measured_on(helper, range(count)) for helper in fleet.helpers]
    return replace(fleet, clients=clients, helpers=helpers, layers=largest)


def _measured_on(device: D, layers: Collection[int]) -> D:
    """Only whether a plan exists is asked, so any time will do."""
    forward_ms, backward_ms = (
        [1.0 if ms is None and index in layers else ms for index, ms in enumerate(times)]
        for times in (device.forward_ms, device.backward_ms)
    )
    return replace(device, forward_ms=forward_ms, backward_ms=backward_ms)


def _has_plan(fleet: FleetProfile, cutting: ModelCutting, planner: str | PlanFile) -> bool:
    try:
        if cutting.job.plan.same_cuts and not any(client.allowed_cuts for client in fleet.clients):
            cuts = best_single_cuts(fleet)
            fleet = replace(fleet, clients=[replace(client, allowed_cuts=[cuts]) for client in fleet.clients])
        plan_round(fleet, planner, _TRIAL_S)
    except InputError:
        return False
    return True
