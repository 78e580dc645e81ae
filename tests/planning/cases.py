"""Seeded inputs, and their optimum by brute force."""

import math
import random
from functools import cache
from itertools import combinations, product

import msgspec

from splitrt._api.plan import plan
from tests.planning.validator import holds, times, validate


def checked(source, planner="auto", time_limit_s=20, cuts=None):
    result = msgspec.json.decode(
        msgspec.json.encode(plan(source, planner=planner, time_limit_s=time_limit_s, cuts=cuts))
    )
    validate(source, result)
    return result


def problem_of(clients, helpers):
    """From (t1, t3, t5, memory) and (memory, t2, t4)."""
    return {
        "clients": [
            {"name": f"c{j}", **dict(zip(("t1", "t3", "t5", "memory"), c, strict=True))} for j, c in enumerate(clients)
        ],
        "helpers": [{"name": f"h{i}", "memory": m, "t2": t2, "t4": t4} for i, (m, t2, t4) in enumerate(helpers)],
    }


def _time_drawer(draw):
    """Whole numbers with zeros and ties, decimals, or fractions of any scale."""
    scale = draw.choice([1e-4, 1, 1e7])
    return draw.choice(
        [lambda: draw.choice([0, 0, 1, 2, 5, 9]), lambda: draw.randint(0, 999) / 100, lambda: draw.random() * scale]
    )


def random_problem(seed, clients=None, helpers=None, unit=False, roomy=False):
    draw = random.Random(seed)
    time = _time_drawer(draw)
    clients, helpers = clients or draw.randint(1, 4), helpers or draw.randint(1, 3)
    rows = [(time(), time(), time(), 1 if unit else draw.randint(0, 4)) for _ in range(clients)]
    columns = []
    for _ in range(helpers):
        links = [roomy or draw.random() < 0.85 for _ in rows]
        memory = 4 * clients if roomy else draw.randint(1, clients if unit else 2 * clients + 2)
        columns.append((memory, *([time() if link else None for link in links] for _ in range(2))))
    return problem_of(rows, columns)


def random_fleet(seed, clients=None, helpers=None, layers=None, plain=False):
    draw = random.Random(seed)
    time = _time_drawer(draw)
    layers = layers or draw.randint(4, 5)

    def sometimes(chance):
        return not plain and draw.random() < chance

    def device(name, memory):
        passes = {
            key: [None if sometimes(0.02) else time() for _ in range(layers)] for key in ("forward_ms", "backward_ms")
        }
        return {"name": name, "memory_bytes": 10**6 if plain else draw.randint(*memory), **passes}

    def link():
        return {"up_mbit": draw.choice([1, 3, 10]), "down_mbit": draw.choice([2, 7])}

    fleet = {
        "layers": [
            {
                "name": f"l{index}",
                "output_bytes": draw.randint(0, 900),
                "memory_bytes": draw.randint(0, 4),
                "scratch_bytes": int(sometimes(0.2)),
                "can_cut_after": not sometimes(0.1),
            }
            for index in range(layers)
        ],
        "helpers": [device(f"h{index}", (3, 12)) for index in range(helpers or draw.randint(1, 2))],
        "clients": [device(f"c{index}", (6, 16)) | link() for index in range(clients or draw.randint(1, 3))],
        "ties": [sorted(draw.sample(range(layers), 2))] if sometimes(0.2) else [],
    }
    for helper in fleet["helpers"]:
        helper["max_clients"] = 2 if sometimes(0.3) else None
    for client in fleet["clients"]:
        if sometimes(0.3):
            client["links"] = {h["name"]: link() | {"latency_ms": time()} for h in fleet["helpers"] if sometimes(0.8)}
        if sometimes(0.2):
            client["allowed_cuts"] = [list(cuts) for cuts in draw.sample([*combinations(range(1, layers), 2)], 2)]
    return fleet


def crowded_fleet(seed):
    """Three kinds of client, many of each, who all change their cuts at once when a price moves."""
    draw = random.Random(seed).uniform
    layers = [{"name": f"l{index}", "output_bytes": 3e7 / (index + 1), "memory_bytes": 1} for index in range(20)]
    work = [draw(10, 100) for _ in layers]

    def device(name, slowdown):
        times = [ms * slowdown for ms in work]
        return {"name": name, "memory_bytes": 10**6, "forward_ms": times, "backward_ms": times}

    link = {"up_mbit": 200, "down_mbit": 200}
    clients = [device(f"c{index}", [1, 4, 40][index % 3] * draw(0.85, 1.15)) | link for index in range(160)]
    return {"layers": layers, "clients": clients, "helpers": [device(f"h{index}", draw(1, 2)) for index in range(8)]}


def _placements(source):
    """Every way to give each client a helper and cuts that fits: a tuple of clients' times for each helper."""
    all_cuts = list(combinations(range(1, len(source["layers"])), 2)) if "layers" in source else [None]
    choices = [
        [
            (place, each)
            for place, helper in enumerate(source["helpers"])
            for cuts in all_cuts
            if (each := times(source, index, helper, cuts))
        ]
        for index in range(len(source["clients"]))
    ]
    for chosen in product(*choices):
        groups = [tuple(each for at, each in chosen if at == place) for place in range(len(source["helpers"]))]
        if all(holds(source, h, [each[5] for each in g]) for h, g in zip(source["helpers"], groups, strict=True)):
            yield groups


@cache
def _best_order(group):
    def go(now, pending):
        best = math.inf if pending else 0
        for place, (release, length, each) in enumerate(pending):
            end, rest = max(now, release) + length, pending[:place] + pending[place + 1 :]
            if isinstance(each, tuple):
                best = min(best, go(end, [*rest, (end + each[2], each[3], each[4])]))
            else:
                best = min(best, max(end + each, go(end, rest)))
        return best

    return go(0, [(each[0], each[1], each) for each in group])


def optimum(source):
    """Infinite if nothing fits."""
    return min((max(map(_best_order, groups)) for groups in _placements(source)), default=math.inf)


def least_load(source):
    return min(max(sum(each[1] + each[3] for each in group) for group in groups) for groups in _placements(source))


def largest_load(result):
    return max(sum(task["end"] - task["start"] for task in tasks) for tasks in result["schedule"].values())
