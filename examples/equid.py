"""EquiD (Ganian, Mc Inerney and Tsigkari, arXiv 2602.06693): the least largest load, and then Algorithm 1.

In a job:  [train] preset = "paper"  and  [plan] planner = "equid.py:EquiD"
Offline:   splitrt plan problem.json --planner equid.py:EquiD
"""

from collections import defaultdict

import pulp

import splitrt
from splitrt.planners import BuiltInPlanner, Choice, FleetView

Choices = dict[str, Choice]


class EquiD(splitrt.Planner):
    def choose(self, fleet: FleetView) -> Choices:
        # The paper takes the cuts as given. These are the ones that the built-in planner works with.
        built_in = dict(BuiltInPlanner("equid").choose(fleet))
        own = least_load(fleet, built_in)
        # Many assignments have the least load, and their makespans differ. So ties go to the built-in's.
        return own if own and largest_load(fleet, own) < largest_load(fleet, built_in) * (1 - 1e-9) else built_in

    def order(self, fleet: FleetView, choices: Choices) -> dict[str, list[tuple[str, str]]]:
        times = {client: fleet.times_ms(client, choice) for client, choice in choices.items()}
        return {i: algorithm_1({j: times[j] for j in fleet.clients if choices[j].helper == i}) for i in fleet.helpers}


def load(fleet: FleetView, client: str, choice: Choice) -> float:
    _, forward, _, backward, _ = fleet.times_ms(client, choice)
    return forward + backward


def largest_load(fleet: FleetView, choices: Choices) -> float:
    loads = defaultdict(float)
    for client, choice in choices.items():
        loads[choice.helper] += load(fleet, client, choice)
    return max(loads.values())


def least_load(fleet: FleetView, given: Choices) -> Choices | None:
    """The integer program, at the cuts of `given`. None if the time runs out before an assignment fits."""
    options = {(j, i): given[j]._replace(helper=i) for j in fleet.clients for i in fleet.helpers}
    options = {(j, i): choice for (j, i), choice in options.items() if fleet.fits({j: choice})}
    program = pulp.LpProblem("equid", pulp.LpMinimize)
    x = {pair: program.add_variable(f"x{n}", 0, 1, pulp.LpInteger) for n, pair in enumerate(options)}
    program += (largest := program.add_variable("largest", 0))
    for j in fleet.clients:
        program += pulp.lpSum(x[j, i] for i in fleet.helpers if (j, i) in x) == 1
    for i in fleet.helpers:
        if own := [j for j in fleet.clients if (j, i) in x]:
            room = fleet.capacity_bytes(i) or 1
            program += pulp.lpSum(load(fleet, j, options[j, i]) * x[j, i] for j in own) <= largest
            program += pulp.lpSum(fleet.memory_bytes(options[j, i]) / room * x[j, i] for j in own) <= 1
            program += pulp.lpSum(x[j, i] for j in own) <= fleet.max_clients(i)
    program.solve(pulp.HiGHS(msg=False, gapRel=0, timeLimit=max(0.1, fleet.time_left_s)))
    chosen = {j: choice for (j, i), choice in options.items() if (x[j, i].value() or 0) > 0.5}
    return chosen if len(chosen) == len(fleet.clients) and fleet.fits(chosen) else None


def algorithm_1(times: dict[str, tuple[float, ...]]) -> list[tuple[str, str]]:
    """Of the released tasks, a T2 with the longest T3; and if there is none, a T4 with the longest T5."""
    release = {(j, "t2"): t1 for j, (t1, *_) in times.items()}
    queue = [(j, "t2") for j in sorted(times, key=lambda j: -times[j][2])]
    queue += [(j, "t4") for j in sorted(times, key=lambda j: -times[j][4])]
    now, order = 0.0, []
    while release:
        now = max(now, min(release.values()))
        j, task = next(each for each in queue if each in release and release[each] <= now)
        order.append((j, task))
        del release[j, task]
        _, t2, t3, t4, _ = times[j]
        now += t2 if task == "t2" else t4
        if task == "t2":
            release[j, "t4"] = now + t3
    return order
