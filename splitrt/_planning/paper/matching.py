"""Bipartite matching by augmenting paths."""

from collections.abc import Sequence
from typing import NamedTuple


class Seating(NamedTuple):
    #: The clients at each table.
    seated: list[list[int]]
    #: Empty if everyone has a seat. Otherwise, clients that outnumber the places at all the tables that they accept.
    crowd: list[int]


def seat(accepted: Sequence[Sequence[int]], places: Sequence[int]) -> Seating:
    """Puts each client at one of the tables that it accepts, preferring the first."""
    seated: list[list[int]] = [[] for _ in places]
    for newcomer in range(len(accepted)):
        reached = [(newcomer, -1)]
        came_from: dict[int, tuple[int, int]] = {}
        free = None
        for client, left in reached:
            tables = [table for table in accepted[client] if table not in came_from]
            came_from.update(dict.fromkeys(tables, (client, left)))
            free = next((table for table in tables if len(seated[table]) < places[table]), None)
            if free is not None:
                break
            reached += [(other, table) for table in tables for other in seated[table]]
        if free is None:
            return Seating(seated, sorted(client for client, _ in reached))
        while free != -1:
            client, left = came_from[free]
            seated[free].append(client)
            if left != -1:
                seated[left].remove(client)
            free = left
    return Seating(seated, [])
