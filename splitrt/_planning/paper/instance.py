"""Both kinds of input as the same arrays. A problem file is the case where each client has one option."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from splitrt._planning.cuts import ROUNDING, CutTable, Floats, Ints, scratch_bytes
from splitrt._planning.paper.problem import Problem
from splitrt._types.profiles import ClientProfile, Cuts, FleetProfile

#: How many (client, helper, option) triples are kept ready. A larger fleet recomputes them, to bound its memory.
_CACHED_TRIPLES = 8_000_000
#: More than a round's search takes, as a pair of cuts costs less here, and a proof needs them all.
_MOST_CUTS = 500


class BatchJob(NamedTuple):
    """One client's batch on one helper at one pair of cuts. Times are ms."""

    t1: float
    t2: float
    t3: float
    t4: float
    t5: float
    memory: float
    client: int
    helper: int
    #: The place of its cuts in `Instance.cuts`.
    cuts: int

    @property
    def chain_ms(self) -> float:
        """How long the batch takes if it never waits."""
        return self.t1 + self.t2 + self.t3 + self.t4 + self.t5


class JobMenu(NamedTuple):
    """One client's choices. Times are [helper, option], and `t2` is infinite where that choice does not exist."""

    client: int
    t1: Floats
    t2: Floats
    t3: Floats
    t4: Floats
    t5: Floats
    memory: Floats
    #: Each option's place in `Instance.cuts`.
    cuts: Ints

    @property
    def chain_ms(self) -> Floats:
        return self.t1 + self.t2 + self.t3 + self.t4 + self.t5

    def job(self, helper: int, option: int) -> BatchJob:
        at = (helper, option)
        times = (self.t1.item(at), self.t2.item(at), self.t3.item(at), self.t4.item(at), self.t5.item(at))
        return BatchJob(*times, self.memory.item(option), self.client, int(helper), self.cuts.item(option))

    def only(self, options: Ints) -> "JobMenu":
        return JobMenu._make([self.client, *(np.asarray(values)[..., options] for values in self[1:])])


@dataclass(frozen=True)
class Instance:
    """One batch to plan, with clients and helpers by index. `menu` gives every job that a client could be."""

    clients: list[str]
    helpers: list[str]
    #: Each helper's memory, and how many clients it may serve.
    capacity: Floats
    slots: Ints
    menu: Callable[[int], JobMenu]
    #: Every helper has a `max_clients`.
    limited: bool
    #: None for a problem file.
    cuts: list[Cuts] | None = None
    #: `cuts` lacks some that are legal, so no bound proves a plan optimal.
    is_thinned: bool = False

    @cached_property
    def has_options(self) -> bool:
        return any(len(self.menu(client).cuts) > 1 for client in range(len(self.clients)))

    def at(self, jobs: Sequence[BatchJob]) -> "Instance":
        """The instance with every client held to the cuts of its job."""
        if not self.has_options:
            return self
        menus = ((self.menu(job.client), job.cuts) for job in jobs)
        return replace(self, menu=[menu.only(np.flatnonzero(menu.cuts == cuts)) for menu, cuts in menus].__getitem__)

    def fits(self, jobs: Sequence[BatchJob]) -> bool:
        helpers, count = [job.helper for job in jobs], len(self.helpers)
        used = np.bincount(helpers, [job.memory for job in jobs], count)
        return bool((used <= self.capacity).all() and (np.bincount(helpers, minlength=count) <= self.slots).all())


def from_problem(problem: Problem) -> Instance:
    capacity = np.array([helper.memory for helper in problem.helpers], dtype=float) * ROUNDING
    slots, limited = _slots([helper.max_clients for helper in problem.helpers], len(problem.clients))
    own = np.array([[c.t1, c.t3, c.t5, c.memory] for c in problem.clients], dtype=float)
    t2 = np.array([helper.t2 for helper in problem.helpers], dtype=float).T
    t4 = np.array([helper.t4 for helper in problem.helpers], dtype=float).T
    absent = np.isnan(t2 + t4) | (own[:, 3:] > capacity) | (slots == 0)
    t2, t4 = np.where(absent, np.inf, t2)[..., None], np.where(absent, 0.0, t4)[..., None]
    t1, t3, t5 = (np.broadcast_to(own[:, column, None, None], t2.shape) for column in range(3))
    only = np.zeros(1, dtype=np.intp)
    menus = [JobMenu(j, t1[j], t2[j], t3[j], t4[j], t5[j], own[j, 3:], only) for j in range(len(own))]
    clients, helpers = [client.name for client in problem.clients], [helper.name for helper in problem.helpers]
    return Instance(clients, helpers, capacity, slots, menus.__getitem__, limited)


def from_fleet(fleet: FleetProfile, pinned: Cuts | None = None) -> Instance:
    table = CutTable(fleet, pinned, most_cuts=_MOST_CUTS)
    legal = [table.legal(client) for client in fleet.clients]
    helpers = [helper.name for helper in fleet.helpers]
    capacity = np.array([helper.memory_bytes for helper in fleet.helpers], dtype=float) * ROUNDING
    capacity -= scratch_bytes(fleet)
    slots, limited = _slots([helper.max_clients for helper in fleet.helpers], len(fleet.clients))
    t2 = np.array([table.part2(helper.forward_ms) for helper in fleet.helpers])
    t4 = np.array([table.part2(helper.backward_ms) for helper in fleet.helpers])
    absent = np.isinf(t2 + t4) | (slots == 0)[:, None]
    # Kilobits over Mbit/s are ms.
    kilobits = np.array([layer.output_bytes for layer in fleet.layers], dtype=float) * 8 / 1000

    # Clients with the same legal cuts and batches share one pair of tables, so that all their menus can be kept.
    pairs = zip(fleet.clients, legal, strict=True)
    kinds = [(cuts.tobytes(), client.time_share, table.of(client)) for client, cuts in pairs]
    room = max(1, _CACHED_TRIPLES // t2.size)
    light = len(set(kinds)) <= room and all(client.links is None for client in fleet.clients)

    @lru_cache(maxsize=room)
    def helper_times(kind: bytes, share: float, own: CutTable) -> tuple[Floats, Floats]:
        cuts = np.frombuffer(kind, dtype=np.intp)
        barred = absent.take(cuts, axis=1) | (own.helper_bytes[cuts] > capacity[:, None])
        forward, backward = (times.take(cuts, axis=1) * share for times in (t2, t4))
        return np.where(barred, np.inf, forward), np.where(barred, 0.0, backward)

    @lru_cache(maxsize=max(room, _CACHED_TRIPLES // len(table.cuts)) if light else room)
    def menu(index: int) -> JobMenu:
        client, cuts = fleet.clients[index], legal[index]
        up, down, latency_ms, barred = _links(client, helpers)
        first, second = (kilobits[each[cuts] - 1] * client.batch_share for each in (table.first, table.second))
        part3_ms = (table.part3(client.forward_ms) + table.part3(client.backward_ms))[cuts]
        shape = (len(helpers), len(cuts))
        t1 = np.broadcast_to(table.part1(client.forward_ms)[cuts] + first / up + latency_ms, shape)
        t3 = np.broadcast_to(second / down + part3_ms + second / up + 2 * latency_ms, shape)
        t5 = np.broadcast_to(first / down + table.part1(client.backward_ms)[cuts] + latency_ms, shape)
        forward, backward = helper_times(*kinds[index])
        if barred:
            forward = forward.copy()
            forward[barred] = np.inf
        return JobMenu(index, t1, forward, t3, backward, t5, table.of(client).helper_bytes[cuts], cuts)

    clients = [client.name for client in fleet.clients]
    return Instance(clients, helpers, np.maximum(capacity, 0.0), slots, menu, limited, table.cuts, table.is_thinned)


def _links(client: ClientProfile, helpers: list[str]) -> tuple[Floats, Floats, Floats, list[int]]:
    """Columns of rates up and down and of latencies, and the helpers out of reach."""
    rows, barred = [(client.up_mbit, client.down_mbit, 0.0)], []
    if client.links is not None:
        links = [client.links.get(name) for name in helpers]
        rows = [(link.up_mbit, link.down_mbit, link.latency_ms) if link else (1.0, 1.0, 0.0) for link in links]
        barred = [index for index, link in enumerate(links) if link is None]
    up, down, latency_ms = np.array(rows, dtype=float).T[..., None]
    return up, down, latency_ms, barred


def _slots(limits: list[int | None], clients: int) -> tuple[Ints, bool]:
    slots = [clients if limit is None else min(limit, clients) for limit in limits]
    return np.array(slots, dtype=np.intp), None not in limits
