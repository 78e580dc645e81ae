"""What a deeper first cut costs a measured fleet in round time."""

import contextlib

from msgspec.structs import replace

from splitrt._errors import InputError, NoPlanError
from splitrt._planning.round.planner import plan_round
from splitrt._types.outline import Outline
from splitrt._types.profiles import FleetProfile, at_each_end

#: The time limit of all plans together, and the least for one.
_PLANNING_S, _LEAST_PLANNING_S = 8.0, 0.3


def check_fleet(fleet: FleetProfile, outline: Outline) -> None:
    if fleet.round is None or [layer.name for layer in fleet.layers] != [layer.name for layer in outline.layers]:
        raise InputError("--fleet is not from a run of this model. Give the fleet.json in the folder of such a run.")


def round_times_ms(fleet: FleetProfile, first_cuts: list[int]) -> dict[int, float]:
    """For each of these rising cuts that has a plan, the predicted round if no client's first cut is earlier."""
    _, last = at_each_end(fleet.min_client_layers)
    unpinned = [replace(client, allowed_cuts=None) for client in fleet.clients]
    time_limit_s = max(_LEAST_PLANNING_S, _PLANNING_S / len(first_cuts))
    times_ms: dict[int, float] = {}
    for cut in reversed(first_cuts):
        with contextlib.suppress(NoPlanError):
            plan = plan_round(replace(fleet, clients=unpinned, min_client_layers=[cut, last]), "auto", time_limit_s)
            # A plan with deeper cuts is allowed here too, and this short search may have missed it.
            times_ms[cut] = min([plan.predicted_ms, *times_ms.values()])
    return times_ms
