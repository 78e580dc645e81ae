import pytest
from msgspec.structs import replace

from splitrt._planning.cuts import CutTable
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.single_cuts import best_single_cuts
from tests.planning.round.fleets import rich_fleet


@pytest.mark.parametrize("seed", range(3))
def test_no_other_single_pair_of_cuts_gives_equid_a_shorter_round(seed):
    fleet = rich_fleet(seed, clients=3, helpers=1, layers=6, pace="lockstep")
    fleet.round.codecs = ["none"]

    def round_ms(cuts):
        pinned = replace(fleet, clients=[replace(client, allowed_cuts=[cuts]) for client in fleet.clients])
        return plan_round(pinned, "equid", 5).predicted_ms

    assert round_ms(best_single_cuts(fleet)) == min(map(round_ms, CutTable(fleet).cuts))
