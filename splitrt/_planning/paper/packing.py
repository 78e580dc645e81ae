"""The assignment alone: loads and demands as [client, helper] tables, and the quick ways to fill them."""

from typing import NamedTuple

import numpy as np

from splitrt import _words
from splitrt._errors import NoPlanError
from splitrt._planning.budget import Budget
from splitrt._planning.cuts import Floats, Ints
from splitrt._planning.paper.instance import BatchJob, Instance
from splitrt._units import format_bytes


class Packing(NamedTuple):
    """Each client at the option that asks least memory of each helper. It fits if and only if the instance does."""

    instance: Instance
    #: T2 + T4; infinite where the client cannot use the helper.
    load: Floats
    demand: Floats
    option: Ints

    def jobs(self, assignment: Ints) -> list[BatchJob]:
        return [self.instance.menu(j).job(i, self.option.item(j, i)) for j, i in enumerate(assignment.tolist())]

    def totals(self, table: Floats, assignment: Ints) -> Floats:
        """Each helper's sum of a table over its clients."""
        return np.bincount(assignment, table[np.arange(len(table)), assignment], table.shape[1]).astype(float)

    def amount(self, memory: float) -> str:
        return f"{memory:.10g}" if self.instance.cuts is None else format_bytes(round(memory))


def pack(instance: Instance) -> Packing:
    """NoPlanError if a client has no helper at all, or the helpers together are too small."""
    shape = (len(instance.clients), len(instance.helpers))
    load, demand, option = np.empty(shape), np.empty(shape), np.empty(shape, dtype=np.intp)
    helpers = np.arange(shape[1])
    for client in range(shape[0]):
        menu = instance.menu(client)
        option[client] = smallest = np.where(np.isfinite(menu.t2), menu.memory, np.inf).argmin(axis=1)
        load[client] = menu.t2[helpers, smallest] + menu.t4[helpers, smallest]
        demand[client] = menu.memory[smallest]
    packing = Packing(instance, load, demand, option)
    for client in np.flatnonzero(np.isinf(load).all(axis=1)).tolist():
        raise NoPlanError(f"No plan fits: {_why_no_helper(packing, client)}")
    _check_totals(packing)
    return packing


def _why_no_helper(packing: Packing, client: int) -> str:
    instance = packing.instance
    name, need = instance.clients[client], instance.menu(client).memory.min()
    if need > instance.capacity.max():
        return (
            f"{name} needs {packing.amount(need)} of a helper's memory, and the largest helper has "
            f"{packing.amount(instance.capacity.max())}. Give a helper more memory."
        )
    return (
        f"{name} has no link to a helper that takes clients, can run its part-2 and has the "
        f"{packing.amount(need)} of memory that it needs. Link it to such a helper."
    )


def _check_totals(packing: Packing) -> None:
    """Looks for clients that together need more than the helpers that they can use have."""
    instance, usable = packing.instance, np.isfinite(packing.load)
    least = np.where(usable, packing.demand, np.inf).min(axis=1)
    groups = [*{row.tobytes(): row for row in usable}.values()][:64]
    for helpers in [*sorted(groups, key=np.count_nonzero), usable.any(axis=0)]:
        clients = ~usable[:, ~helpers].any(axis=1)
        need, room, places = least[clients].sum(), instance.capacity[helpers].sum(), instance.slots[helpers].sum()
        if need > room:
            shortage = f"need {packing.amount(need)} of memory, and there is {packing.amount(room)}"
        elif clients.sum() > places:
            shortage = f"need {clients.sum()} places, and max_clients allows {places}"
        else:
            continue
        raise NoPlanError(
            f"No plan fits: {some(instance.clients, np.flatnonzero(clients))} {shortage} on the helpers that they can "
            f"use ({some(instance.helpers, np.flatnonzero(helpers))}). Add a helper or a link, or raise that limit."
        )


def some(names: list[str], indices: Ints) -> str:
    return _words.some([names[index] for index in indices], 5)


def balanced_greedy(packing: Packing) -> Ints:
    """Each client in turn goes to the first helper with the fewest clients that has room."""
    instance = packing.instance
    used, counts = np.zeros(len(instance.helpers)), np.zeros(len(instance.helpers))
    assignment = np.empty(len(instance.clients), dtype=np.intp)
    for client, (load, demand) in enumerate(zip(packing.load, packing.demand, strict=True)):
        open_ = np.isfinite(load) & (used + demand <= instance.capacity) & (counts < instance.slots)
        if not open_.any():
            raise NoPlanError(
                f"balanced-greedy found no helper with room left for {instance.clients[client]}. "
                "A plan may still exist: the planners auto and equid find one if it does."
            )
        assignment[client] = helper = np.where(open_, counts, np.inf).argmin()
        used[helper] += demand[helper]
        counts[helper] += 1
    return assignment


def greedy(packing: Packing) -> Ints | None:
    """The hardest clients first, each where the load ends up least; failing that, where the memory fits tightest."""
    instance, usable = packing.instance, np.isfinite(packing.load)
    order = np.lexsort((-packing.load.min(axis=1), -packing.demand.min(axis=1), usable.sum(axis=1)))
    for by_load in (True, False):
        loads, free, places = np.zeros(len(instance.helpers)), instance.capacity.copy(), instance.slots.copy()
        assignment = np.empty(len(order), dtype=np.intp)
        for client in order.tolist():
            load, demand = packing.load[client], packing.demand[client]
            open_ = usable[client] & (demand <= free) & (places > 0)
            if not open_.any():
                break
            assignment[client] = helper = np.where(open_, loads + load if by_load else free, np.inf).argmin()
            loads[helper] += load[helper]
            free[helper] -= demand[helper]
            places[helper] -= 1
        else:
            return assignment
    return None


def level(packing: Packing, assignment: Ints, budget: Budget) -> Ints:
    """Moves and swaps clients off the most loaded helper while that lowers its load."""
    instance, load, demand = packing.instance, packing.load, packing.demand
    assignment, everyone = assignment.copy(), np.arange(len(assignment))
    while not budget.spent:
        loads, free = packing.totals(load, assignment), instance.capacity - packing.totals(demand, assignment)
        worst = int(loads.argmax())
        mine = np.flatnonzero(assignment == worst)
        # A column is a place that a client could take: another client's, or an empty one on each helper.
        helper = np.concatenate([assignment, np.arange(len(loads))])
        nothing = np.zeros(len(loads))
        own_load, own_demand = (np.concatenate([table[everyone, assignment], nothing]) for table in (load, demand))
        new_load, new_demand = (np.concatenate([table[:, worst], nothing]) for table in (load, demand))
        vacant = np.concatenate([everyone >= 0, np.bincount(assignment, minlength=len(loads)) < instance.slots])
        here = loads[worst] - load[mine, worst, None] + new_load
        there = loads[helper] - own_load + load[mine][:, helper]
        fits = (new_demand - demand[mine, worst, None] <= free[worst]) & (
            demand[mine][:, helper] - own_demand <= free[helper]
        )
        peak = np.where(fits & vacant & (helper != worst), np.maximum(here, there), np.inf)
        if not peak.size or peak.min() >= loads[worst] * (1 - 1e-9):
            break
        row, place = np.unravel_index(peak.argmin(), peak.shape)
        assignment[mine[row]] = helper[place]
        if place < len(assignment):
            assignment[place] = worst
    return assignment
