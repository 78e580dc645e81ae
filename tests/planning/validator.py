"""Checks a plan, as JSON, against its input, as JSON. It imports nothing from splitrt."""

import math


def close_or_less(small, large):
    return small <= large + 1e-9 * max(1, abs(large))


def fleet_times(fleet, client, helper, a, b):
    """T1 to T5 and the helper's memory, by the documented formulas. None if the choice is not allowed."""
    layers, least = fleet["layers"], fleet.get("min_client_layers", 1)
    first, last = least if isinstance(least, list) else (least, least)
    ends = [index for index in range(len(layers)) if not a <= index < b]
    link = client if client.get("links") is None else client["links"].get(helper["name"])
    if not (
        link is not None
        and first <= a < b <= len(layers) - last
        and all(layers[cut - 1].get("can_cut_after", True) for cut in (a, b))
        and all((x in ends) == (y in ends) for x, y in fleet.get("ties", []))
        and (client.get("allowed_cuts") is None or [a, b] in client["allowed_cuts"])
        and None not in [client[key][index] for key in ("forward_ms", "backward_ms") for index in ends]
        and None not in helper["forward_ms"][a:b] + helper["backward_ms"][a:b]
    ):
        return None
    kept = sum(layers[i]["memory_bytes"] for i in ends) + max(layers[i].get("scratch_bytes", 0) for i in ends)
    if not close_or_less(kept, client["memory_bytes"]):
        return None

    def send(cut, direction):
        return layers[cut - 1]["output_bytes"] * 8 / (link[direction] * 1e6) * 1000 + link.get("latency_ms", 0)

    return (
        sum(client["forward_ms"][:a]) + send(a, "up_mbit"),
        sum(helper["forward_ms"][a:b]),
        send(b, "down_mbit") + sum(client["forward_ms"][b:] + client["backward_ms"][b:]) + send(b, "up_mbit"),
        sum(helper["backward_ms"][a:b]),
        send(a, "down_mbit") + sum(client["backward_ms"][:a]),
        sum(layer["memory_bytes"] for layer in layers[a:b]),
    )


def times(source, index, helper, cuts):
    client = source["clients"][index]
    if "layers" in source:
        return fleet_times(source, client, helper, *cuts)
    if helper["t2"][index] is None:
        return None
    return client["t1"], helper["t2"][index], client["t3"], helper["t4"][index], client["t5"], client["memory"]


def holds(source, helper, demands):
    if not demands:
        return True
    limit = helper.get("max_clients")
    scratch = max(layer.get("scratch_bytes", 0) for layer in source.get("layers", [{}]))
    memory = helper["memory_bytes" if "layers" in source else "memory"]
    return sum(demands) + scratch <= memory * (1 + 1e-12) and (limit is None or len(demands) <= limit)


def validate(source, plan):
    places = {client["name"]: index for index, client in enumerate(source["clients"])}
    assert plan["assignment"].keys() == places.keys()
    assert plan["schedule"].keys() == {helper["name"] for helper in source["helpers"]} >= {*plan["assignment"].values()}
    assert ("cuts" in plan) == ("layers" in source)
    ends = []
    for helper in source["helpers"]:
        mine = {
            name: times(source, places[name], helper, plan.get("cuts", {}).get(name))
            for name, chosen in plan["assignment"].items()
            if chosen == helper["name"]
        }
        assert None not in mine.values(), "a link or a cut is not allowed"
        assert holds(source, helper, [each[5] for each in mine.values()]), "a helper is overfull"
        tasks = plan["schedule"][helper["name"]]
        assert sorted((t["client"], t["task"]) for t in tasks) == sorted((n, k) for n in mine for k in ("t2", "t4"))
        free, forward_end = 0, {}
        for task in tasks:
            t1, t2, t3, t4, t5, _ = mine[task["client"]]
            release, length = (t1, t2) if task["task"] == "t2" else (forward_end[task["client"]] + t3, t4)
            assert close_or_less(max(free, release), task["start"]), "a task starts too early"
            assert math.isclose(task["end"], task["start"] + length, rel_tol=1e-9, abs_tol=1e-9)
            free = forward_end[task["client"]] = task["end"]
            ends += [free + t5] if task["task"] == "t4" else []
    assert math.isclose(plan["makespan"], max(ends), rel_tol=1e-9, abs_tol=1e-9)
    assert 0 <= plan["lower_bound"] <= plan["makespan"]
    assert plan["optimal"] == (plan["makespan"] <= plan["lower_bound"] * (1 + 1e-6))
