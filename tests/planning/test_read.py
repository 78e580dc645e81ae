import math

import pytest

from splitrt._api.plan import plan
from splitrt._errors import InputError
from tests.planning.cases import checked, problem_of, random_fleet


def problem():
    return problem_of([(1, 2, 3, 1), (1, 2, 3, 1)], [(5, [1, 1], [2, 2])])


def fleet():
    return random_fleet(0, clients=2, helpers=1, layers=4, plain=True)


def shared():
    networks = [{"name": name, "clients": [f"c{n}"], "up_mbit": 8, "half_duplex": False} for n, name in enumerate("ab")]
    return fleet() | {"networks": networks, "round": {"pace": "lockstep"}}


@pytest.mark.parametrize(
    ("make", "path", "value", "message"),
    [
        (problem, ["clients", 1, "t1"], -1, r"clients\[1\].t1 must be a number from 0"),
        (problem, ["clients", 1, "t3"], math.nan, r"clients\[1\].t3.*not nan"),
        (problem, ["clients", 1, "t5"], "3", r"clients\[1\].t5 must be a number"),
        (problem, ["helpers", 0, "t2", 1], math.inf, r"helpers\[0\].t2\[1\].*null"),
        (problem, ["helpers", 0, "t2", 1], None, "h0 has only one of t2 and t4 for c1"),
        (problem, ["helpers", 0, "t4"], [1], r"helpers\[0\].t4 has 1 entries, but needs 2"),
        (problem, ["helpers", 0, "max_client"], 1, "Did you mean max_clients"),
        (problem, ["clients", 1, "name"], "c0", "both named 'c0'"),
        (problem, ["clients", 1, "name"], "\x1b[2J", "control characters"),
        (problem, ["helpers"], [], "helpers is empty"),
        (problem, ["format"], 2, "format 2.*Upgrade"),
        (fleet, ["format"], 2, "format 2.*Upgrade"),
        (fleet, ["clients", 0, "up_mbit"], 0, r"clients\[0\].up_mbit must be above 0"),
        (fleet, ["layers", 2, "output_bytes"], -5, r"layers\[2\].output_bytes"),
        (fleet, ["helpers", 0, "backward_ms"], [1, 2], "needs 4: one for each layer"),
        (fleet, ["clients", 0, "allowed_cuts"], [[3, 2]], r"allowed_cuts has \[3, 2\]"),
        (fleet, ["clients", 0, "links"], {"h9": {"up_mbit": 1, "down_mbit": 1}}, "'h9', which is not a helper"),
        (fleet, ["ties"], [[0, 4]], "names layer 4"),
        (fleet, ["helpers", 0, "deferred_ms"], [1, 2], "deferred_ms has 2 entries"),
        (fleet, ["round"], {"pace": "lockstep", "stale": True}, "round.stale needs round.pace"),
        (shared, ["networks", 1, "clients"], ["c11"], r"networks\[1\].clients names 'c11'.*Did you mean c1"),
        (shared, ["networks", 1, "clients"], ["h0"], "'h0', which is not a client"),
        (shared, ["networks", 1, "clients"], ["c0"], r"'c0' is listed in both networks\[0\] and networks\[1\]"),
        (shared, ["networks", 1, "clients"], ["c1", "c1"], "'c1' is listed twice"),
        (shared, ["networks", 1, "name"], "a", "both named 'a'"),
        (shared, ["networks", 1, "up_mbit"], 0, "up_mbit must be above 0. Leave it out"),
        (shared, ["networks", 1, "up_mbit"], -8, "up_mbit must be a number from 0"),
        (shared, ["networks", 1, "down_mbits"], 8, "Did you mean down_mbit"),
        (shared, ["networks", 1, "half_duplex"], True, "needs both up_mbit and down_mbit"),
        (shared, ["round"], {"pace": "free", "stale": 2}, "round.stale must be 0 or 1"),
        (shared, ["round"], None, "networks needs a round section"),
    ],
)
def test_a_malformed_file_is_refused_with_its_place(make, path, value, message):
    source = inner = make()
    for key in path[:-1]:
        inner = inner[key]
    inner[path[-1]] = value
    with pytest.raises(InputError, match=message):
        plan(source)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"planner": "equi"}, "Did you mean equid"),
        ({"time_limit_s": 0}, "positive"),
        ({"time_limit_s": math.nan}, "positive"),
        ({"cuts": (1, 2)}, "no layers to cut"),
        ({"cuts": (1.5, 2)}, "two whole numbers"),
    ],
)
def test_a_bad_argument_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        plan(problem(), **options)


def test_the_users_own_keys_are_ignored():
    assert checked(problem() | {"comment": "lab 2"})["makespan"] == 11
