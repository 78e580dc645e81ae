"""The best that the paper's method can do on a fleet: EquiD in lockstep, with one pair of cuts for every client."""

import math

import numpy as np
from msgspec.structs import replace

from splitrt._algorithm.codec_choice import NO_CODEC
from splitrt._errors import NoPlanError
from splitrt._planning.cuts import CutTable
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.uncontended import uncontended
from splitrt._types.profiles import Cuts, FleetProfile, RoundProfile

_MOST_TRIED = 40
_EACH_S = 1.0


def best_single_cuts(fleet: FleetProfile) -> Cuts:
    """Pairs are planned in the order of a lower bound, until it passes the best found."""
    settings = replace(fleet.round or RoundProfile(pace="lockstep"), pace="lockstep", codecs=["none"], pipeline=False)
    fleet = replace(fleet, round=settings)
    table = CutTable(fleet)
    costs, bounds_ms = Costs(fleet, {}), np.zeros(len(table.cuts))
    for client in fleet.clients:
        rounds_ms = np.full(len(table.cuts), math.inf)
        legal = table.legal(client)
        for helper in client.links or costs.helpers:
            timing = costs.timings(client.name, helper, NO_CODEC, table.first[legal], table.second[legal])
            rounds_ms[legal] = np.minimum(rounds_ms[legal], uncontended(costs, client.name, helper, timing).round_ms)
        bounds_ms = np.maximum(bounds_ms, rounds_ms)

    best, best_ms = None, math.inf
    for index in np.argsort(bounds_ms)[:_MOST_TRIED]:
        if bounds_ms[index] >= best_ms:
            break
        cuts = table.cuts[index]
        clients = [replace(client, allowed_cuts=[cuts]) for client in fleet.clients]
        try:
            round_ms = plan_round(replace(fleet, clients=clients), "equid", _EACH_S).predicted_ms
        except NoPlanError:
            continue
        if round_ms < best_ms:
            best, best_ms = cuts, round_ms
    if best is None:
        raise NoPlanError("No single pair of cuts fits every client, so the paper's method cannot run on this fleet.")
    return best
