"""EquiD (Ganian, Mc Inerney and Tsigkari, arXiv 2602.06693): the least largest load, and then Algorithm 1.

In a job:  [train] preset = "paper"  and  [plan] planner = "equid.py:EquiD"
Offline:   splitrt plan problem.json --planner equid.py:EquiD

Like the paper, it takes the cuts as given. It finds the same least load as the built-in `equid`, but may take another
of the assignments that have it. It fixes its order before a round, where the built-in applies Algorithm 1 as tasks
arrive; `plan.order = "algorithm-1"` removes that difference.
"""

import pulp

import splitrt
from splitrt.planners import Choice, FleetView

Choices = dict[str, Choice]
#: By client, a choice for each helper that it can use, with its load there: p + p'.
Loads = dict[str, dict[Choice, float]]


class EquiD(splitrt.Planner):
    def choose(self, fleet: FleetView) -> Choices:
        loads = {client: loads_of(fleet, client) for client in fleet.clients}
        found = [each for each in (greedy(fleet, loads), integer_program(fleet, loads)) if len(each) == len(loads)]
        if not found:
            raise splitrt.NoPlanError("no assignment fits at these cuts, or none was found within the time limit.")
        # The paper leaves ties open. Here the greedy assignment wins them.
        return min(found, key=lambda choices: round(max(load_on(i, choices, loads) for i in fleet.helpers), 6))

    def order(self, fleet: FleetView, choices: Choices) -> dict[str, list[tuple[str, str]]]:
        times = {client: fleet.times_ms(client, choice) for client, choice in choices.items()}
        return {i: algorithm_1({j: times[j] for j in fleet.clients if choices[j].helper == i}) for i in fleet.helpers}


def loads_of(fleet: FleetView, client: str) -> dict[Choice, float]:
    """The paper takes the cuts as given. Where they are free, these are the client's fastest."""
    split = [choice for choice in fleet.options(client) if not choice.is_unsplit]
    choices = [split[0]._replace(helper=i) for i in fleet.helpers if split and split[0]._replace(helper=i) in split]
    return {choice: sum(fleet.times_ms(client, choice)[1::2]) for choice in choices}


def load_on(helper: str, choices: Choices, loads: Loads) -> float:
    return sum(loads[j][choice] for j, choice in choices.items() if choice.helper == helper)


def greedy(fleet: FleetView, loads: Loads) -> Choices:
    """Each client in turn, where the load ends up least. One that finds no room is left out."""
    choices: Choices = {}
    for j, own in loads.items():
        if fitting := [choice for choice in own if fleet.fits({**choices, j: choice})]:
            choices[j] = min(fitting, key=lambda choice: load_on(choice.helper, choices, loads) + own[choice])
    return choices


def integer_program(fleet: FleetView, loads: Loads) -> Choices:
    """The least largest load, or the best within the time limit. Empty if none was found."""
    program = pulp.LpProblem("equid", pulp.LpMinimize)
    pairs = [(j, choice) for j in loads for choice in loads[j]]
    x = {pair: program.add_variable(f"x{n}", 0, 1, pulp.LpInteger) for n, pair in enumerate(pairs)}
    program += (largest := program.add_variable("largest", 0))
    for j in loads:
        program += pulp.lpSum(x[j, choice] for choice in loads[j]) == 1
    for i in fleet.helpers:
        own, room = [(j, choice) for j, choice in pairs if choice.helper == i], fleet.capacity_bytes(i) or 1
        program += pulp.lpSum(loads[j][choice] * x[j, choice] for j, choice in own) <= largest
        program += pulp.lpSum(fleet.memory_bytes(choice) / room * x[j, choice] for j, choice in own) <= 1
        program += pulp.lpSum(x[pair] for pair in own) <= fleet.max_clients(i)
    program.solve(pulp.HiGHS(msg=False, gapRel=0, timeLimit=max(1, fleet.time_left_s)))
    choices = {j: choice for j, choice in pairs if (x[j, choice].value() or 0) > 0.99}
    return choices if fleet.fits(choices) else {}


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
