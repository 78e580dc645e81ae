"""A planner that deals the clients out to the helpers in turn.

In a job:  [plan] planner = "round_robin.py:RoundRobin"
Offline:   splitrt plan fleet.json --planner round_robin.py:RoundRobin
"""

import math

import splitrt
from splitrt.planners import Choice, FleetView


class RoundRobin(splitrt.Planner):
    def choose(self, fleet: FleetView) -> dict[str, Choice]:
        choices: dict[str, Choice] = {}
        clients_each = math.ceil(len(fleet.clients) / len(fleet.helpers))
        for turn, client in enumerate(fleet.clients):
            helper = fleet.helpers[turn % len(fleet.helpers)]
            # Leave room for the helper's later clients.
            share_bytes = fleet.capacity_bytes(helper) / clients_each
            # The options come fastest first, and sorting keeps that order among equals. Another helper or more than
            # a fair share is the last resort.
            options = fleet.options(client)
            options.sort(key=lambda each: (each.helper != helper, max(fleet.memory_bytes(each), share_bytes)))
            choice = next((each for each in options if fleet.fits({**choices, client: each})), None)
            if choice is None:
                raise splitrt.NoPlanError(f"no helper has room left for {client}.")
            choices[client] = choice
        return choices
