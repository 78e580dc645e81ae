"""For the report: what limits a round, and what would shorten it."""

import contextlib
import time
from collections.abc import Iterator

from msgspec import Struct
from msgspec.structs import replace

from splitrt._errors import InputError
from splitrt._scheduling.round.costs import Costs, gradient_bytes
from splitrt._scheduling.round.critical import time_by_resource
from splitrt._scheduling.round.planner import plan_round
from splitrt._scheduling.round.predict import scale_for
from splitrt._scheduling.round.simulation import Simulation
from splitrt._scheduling.round.stay import kept
from splitrt._types.profiles import ClientProfile, Encoded, FleetProfile, Link, Times
from splitrt._types.round_plan import RoundPlan
from splitrt._types.spans import Span

#: The batches of the miniature that stands for a round too long to keep.
_TELLING_BATCHES = 40


class Advice(Struct):
    #: A phrase, such as "One more helper like server".
    change: str
    #: The round's time with that change alone, planned anew.
    predicted_ms: float
    #: The share of the round's time that it saves; 0 if it saves nothing.
    gain: float


def whole_timeline(fleet: FleetProfile, plan: RoundPlan) -> list[Span]:
    """Spans that reach the end of the round, so that its critical path can be followed back from there."""
    costs = Costs(fleet, plan.held)
    if plan.spans_complete or costs.clients.keys() != plan.choices.keys():
        return plan.spans
    return Simulation(costs, plan.choices, plan.dispatch, scale=scale_for(costs, _TELLING_BATCHES)).timeline()[0]


def what_would_help(fleet: FleetProfile, plan: RoundPlan, time_limit_s: float) -> list[Advice]:
    """The most helpful change first. Gains are against the best plan for this very fleet: `plan`, or a new one."""
    deadline_s = time.monotonic() + time_limit_s
    changes = [(change, changed, plan.planner) for change, changed in _changes(fleet, plan)]
    if plan.planner not in ("auto", "exact"):
        changes.append(("The planner auto", fleet, "auto"))
    unchanged_ms = _best_ms(fleet, plan, plan.planner, time_limit_s / (len(changes) + 1))
    now_ms, advice = unchanged_ms or plan.predicted_ms, []
    for done, (change, changed, planner) in enumerate(changes):
        share_s = max(0.0, deadline_s - time.monotonic()) / (len(changes) - done)
        if (new_ms := _best_ms(changed, plan, planner, share_s)) is not None:
            advice.append(Advice(change, new_ms, max(0.0, 1 - new_ms / now_ms) if now_ms else 0.0))
    return sorted(advice, key=lambda each: each.predicted_ms)


def _best_ms(fleet: FleetProfile, plan: RoundPlan, planner: str, time_limit_s: float) -> float | None:
    candidate = kept(Costs(fleet, plan.held), plan)
    times_ms = [candidate.outcome.round_ms] if candidate else []
    with contextlib.suppress(InputError):
        # `exact` would spend all its time on proofs that the advice does not need.
        times_ms.append(plan_round(fleet, planner.replace("exact", "auto"), time_limit_s, held=plan.held).predicted_ms)
    return min(times_ms, default=None)


def _changes(fleet: FleetProfile, plan: RoundPlan) -> Iterator[tuple[str, FleetProfile]]:
    clients = {client.name: client for client in fleet.clients}
    critical = [resource for resource in time_by_resource(whole_timeline(fleet, plan)) if resource.name in clients]
    for kind, change, improved in (
        ("link", "A link twice as fast for {}", _with_faster_link),
        ("client", "A device twice as fast as {}", _with_faster_device),
    ):
        name = next((resource.name for resource in critical if resource.kind == kind), fleet.clients[0].name)
        changed = {**clients, name: improved(clients[name])}
        yield change.format(name), replace(fleet, clients=list(changed.values()))
    yield _with_another_helper(fleet)
    if fleet.round and "int8" not in fleet.round.codecs:
        yield _with_int8(fleet)
    if fleet.round and fleet.round.pace == "lockstep":
        yield "Free pace", replace(fleet, round=replace(fleet.round, pace="free"))


def _with_faster_link(client: ClientProfile) -> ClientProfile:
    def doubled(link: Link) -> Link:
        return replace(link, up_mbit=2 * link.up_mbit, down_mbit=2 * link.down_mbit)

    return replace(
        client,
        up_mbit=2 * client.up_mbit,
        down_mbit=2 * client.down_mbit,
        links=client.links and {helper: doubled(link) for helper, link in client.links.items()},
        coordinator=client.coordinator and doubled(client.coordinator),
    )


def _with_faster_device(client: ClientProfile) -> ClientProfile:
    def halved(times: Times) -> Times:
        return [ms and ms / 2 for ms in times]

    single = [name for name in client.__struct_fields__ if "_ms" in name and isinstance(getattr(client, name), float)]
    return replace(
        client,
        forward_ms=halved(client.forward_ms),
        backward_ms=halved(client.backward_ms),
        update_ms=client.update_ms and halved(client.update_ms),
        codecs={name: c.scaled(0.5) for name, c in client.codecs.items()},
        **{name: getattr(client, name) / 2 for name in single},
    )


def _with_another_helper(fleet: FleetProfile) -> tuple[str, FleetProfile]:
    """A twin of the fastest, which the same clients reach."""
    fastest = min(fleet.helpers, key=lambda h: (h.forward_ms.count(None), sum(ms or 0.0 for ms in h.forward_ms)))
    # Longer than every name, so unlike all of them.
    twin = replace(fastest, name=max((device.name for device in (*fleet.clients, *fleet.helpers)), key=len) + "+")
    clients = [
        replace(c, links={**c.links, twin.name: c.links[fastest.name]}) if c.links and fastest.name in c.links else c
        for c in fleet.clients
    ]
    return f"One more helper like {fastest.name}", replace(fleet, clients=clients, helpers=[*fleet.helpers, twin])


def _with_int8(fleet: FleetProfile) -> tuple[str, FleetProfile]:
    assert fleet.round is not None
    changed = replace(fleet, round=replace(fleet.round, codecs=["int8"]))
    if any("int8" in layer.encoded for layer in fleet.layers):
        return "The int8 codec", changed
    layers = [
        replace(layer, encoded={"int8": Encoded(layer.output_bytes / 4, gradient_bytes(layer) / 4)})
        for layer in fleet.layers
    ]
    return "The int8 codec, if it sends a quarter of the bytes", replace(changed, layers=layers)
