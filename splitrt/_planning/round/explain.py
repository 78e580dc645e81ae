"""Beside a round's plan: what limits it, how the baselines do, and what would shorten it."""

import contextlib
import time
from collections.abc import Iterator
from functools import partial

from msgspec.structs import replace

from splitrt._algorithm.plan import Choices, RoundPlan
from splitrt._errors import InputError
from splitrt._job.settings import PLANNERS
from splitrt._planning.cuts import why_not_unsplit
from splitrt._planning.explanation import Explanation, WhatIf, one_more_helper
from splitrt._planning.plan import BASELINE_RULES
from splitrt._planning.round.baselines import plan_baseline
from splitrt._planning.round.built_in import plan_by
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.critical_path import bottleneck, time_by_resource
from splitrt._planning.round.improvement import Candidate
from splitrt._planning.round.more_steps import with_steps_of
from splitrt._planning.round.network import with_medium_speed
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.predict import scale_for
from splitrt._planning.round.reuse import reuse_plan
from splitrt._planning.round.simulation import Simulation
from splitrt._planning.round.workers import with_workers
from splitrt._planning.solvers import require_solvers
from splitrt._types.profiles import ClientProfile, Encoded, FleetProfile, HelperProfile, Link, Times
from splitrt._types.spans import Span

#: The batches of the miniature that stands for a round too long to keep.
_TELLING_BATCHES = 40
#: The share of the time limit that each baseline may take on top of it.
_BASELINE_SHARE = 1 / 12
_WITH_AUTO = "The planner auto"
_UNSPLIT = "Fast clients training the whole model (plan.unsplit = true)"
#: The setting is suggested only if it gains more than two searches of one fleet can differ by.
_LEAST_UNSPLIT_GAIN = 0.03
#: With jitter, one prediction takes up to 32 simulations, and the what-ifs' searches would overrun a shorter limit.
_LEAST_FOR_JITTER_S = 1.0


def explain_round(fleet: FleetProfile, plan: RoundPlan, time_limit_s: float) -> Explanation:
    baselines_ms = {}
    choices = _all_split(fleet, plan, time_limit_s * _BASELINE_SHARE)
    for planner in BASELINE_RULES:
        if choices and planner != plan.planner:
            # B-G can fail on a feasible problem, approx5 takes only some, and solvers are optional.
            with contextlib.suppress(InputError):
                costs = Costs(fleet, {})
                baseline = plan_baseline(costs, choices, planner, time_limit_s * _BASELINE_SHARE)
                baselines_ms[planner] = with_steps_of(plan, costs, baseline).round_ms
    what_ifs = what_would_help(fleet, plan, time_limit_s)
    return Explanation(bottleneck(whole_timeline(fleet, plan), fleet), baselines_ms, what_ifs)


def _all_split(fleet: FleetProfile, plan: RoundPlan, time_limit_s: float) -> Choices | None:
    """Cuts for the paper's planners, which give every client a helper. None if the helpers cannot take them all."""
    if all(plan.assignment.values()):
        return plan.choices
    assert fleet.round is not None
    terms = replace(fleet.round, unsplit=False, replay=plan.replayed_steps)
    try:
        return plan_round(replace(fleet, round=terms), "auto", time_limit_s).choices
    except InputError:
        return None


def whole_timeline(fleet: FleetProfile, plan: RoundPlan) -> list[Span]:
    """Spans that reach the end of the round, so that its critical path can be followed back from there."""
    costs = Costs(fleet, plan.held)
    if plan.spans_complete or costs.clients.keys() != plan.choices.keys():
        return plan.spans
    return Simulation(costs, plan.choices, plan.dispatch, scale=scale_for(costs, _TELLING_BATCHES)).timeline()[0]


def what_would_help(fleet: FleetProfile, plan: RoundPlan, time_limit_s: float) -> list[WhatIf]:
    """The most helpful change first. Gains are against the best plan for this very fleet: `plan`, or a new one.

    A user's planner is never run here. `auto` plans the changes in its place, and they are measured against `auto`.
    """
    deadline_s = time.monotonic() + time_limit_s
    best_ms = partial(_best_ms, hurried=time_limit_s < _LEAST_FOR_JITTER_S)
    is_built_in = plan.planner in PLANNERS
    planner = plan.planner if is_built_in else "auto"
    changes = [(change, changed, planner) for change, changed in _changes(fleet, plan)]
    if planner in BASELINE_RULES:
        require_solvers(planner)
        changes.append((_WITH_AUTO, fleet, "auto"))
    elif unsplit := _with_unsplit(fleet):
        changes.append((*unsplit, planner))
    now_ms = best_ms(fleet, plan, planner, time_limit_s / (len(changes) + 1)) or plan.predicted_ms
    what_ifs = []
    if not is_built_in:
        costs = Costs(fleet, plan.held)
        own = (reused := reuse_plan(costs, plan)) and with_steps_of(plan, costs, reused)
        what_ifs.append(WhatIf.of(_WITH_AUTO, own.round_ms if own else plan.predicted_ms, now_ms))
    for done, (change, changed, by) in enumerate(changes):
        share_s = max(0.0, deadline_s - time.monotonic()) / (len(changes) - done)
        new_ms = best_ms(changed, plan, by, share_s)
        if new_ms is not None and (not change.startswith(_UNSPLIT) or new_ms < now_ms * (1 - _LEAST_UNSPLIT_GAIN)):
            what_ifs.append(WhatIf.of(change if is_built_in else f"{change}, with auto", now_ms, new_ms))
    return sorted(what_ifs, key=lambda each: each.predicted_ms)


def _steady(fleet: FleetProfile) -> FleetProfile:
    """Without jitter. But in lockstep, the best plan depends on what that costs at the barriers."""
    if fleet.round is None or fleet.round.pace == "lockstep":
        return fleet
    clients = [replace(each, jitter=0.0) for each in fleet.clients]
    return replace(fleet, clients=clients, helpers=[replace(each, jitter=0.0) for each in fleet.helpers])


def _best_ms(fleet: FleetProfile, plan: RoundPlan, planner: str, time_limit_s: float, *, hurried: bool) -> float | None:
    """Only the round's time is needed, so a plan's bound and timeline are not worked out.

    If `hurried`, plans are compared without jitter, and only the winner is priced with it.
    """
    searched = _steady(fleet) if hurried else fleet
    costs, deadline_s = Costs(searched, plan.held), time.monotonic() + time_limit_s
    candidate = reuse_plan(costs, plan)
    rivals = [with_steps_of(plan, costs, candidate)] if candidate else []
    with contextlib.suppress(InputError):
        # `exact` would spend all its time on proofs that a what-if does not need.
        best = plan_by(planner.replace("exact", "auto"), costs, deadline_s, quick=False)
        rivals.append(with_workers(planner, costs, with_steps_of(plan, costs, best)))
    if not rivals:
        return None
    best = min(rivals, key=lambda each: each.round_ms)
    return (best if searched is fleet else Candidate.of(Costs(fleet, plan.held), best.choices, best.dispatch)).round_ms


def _changes(fleet: FleetProfile, plan: RoundPlan) -> Iterator[tuple[str, FleetProfile]]:
    clients = {client.name: client for client in fleet.clients}
    critical = [(kind, name) for kind, name, _ in time_by_resource(whole_timeline(fleet, plan), fleet)]
    critical = [(kind, name) for kind, name in critical if kind == "medium" or name in clients]

    def with_client(changed: ClientProfile) -> FleetProfile:
        return replace(fleet, clients=list((clients | {changed.name: changed}).values()))

    first = fleet.clients[0].name
    kind, name = next((each for each in critical if each[0] in ("link", "medium")), ("link", first))
    if kind == "medium":
        medium = next(each for each in fleet.networks if each.name == name)
        yield f"The shared network {name} twice as fast", with_medium_speed(fleet, medium, 2, 2)
    else:
        yield f"A link twice as fast for {name}", with_client(_with_faster_link(clients[name]))
    name = next((name for kind, name in critical if kind == "client"), first)
    yield f"A device twice as fast as {name}", with_client(_with_faster_device(clients[name]))
    if fleet.helpers:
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


def _fastest_helper(fleet: FleetProfile) -> HelperProfile:
    return min(fleet.helpers, key=lambda h: (h.forward_ms.count(None), sum(ms or 0.0 for ms in h.forward_ms)))


def _with_unsplit(fleet: FleetProfile) -> tuple[str, FleetProfile] | None:
    """None if the setting is on already, or no client could make use of it."""
    if fleet.round is None or fleet.round.unsplit:
        return None
    changed = replace(fleet, round=replace(fleet.round, unsplit=True))
    clients, is_estimate = [], False
    for client in fleet.clients:
        timed = _timed_throughout(client, _fastest_helper(fleet))
        is_able = why_not_unsplit(changed, timed) is None
        is_estimate |= is_able and None in client.forward_ms
        clients.append(timed if is_able else client)
    if all(why_not_unsplit(changed, client) for client in clients):
        return None
    remark = ", with their untimed layers estimated from a helper's" if is_estimate else ""
    return _UNSPLIT + remark, replace(changed, clients=clients)


def _timed_throughout(client: ClientProfile, helper: HelperProfile) -> ClientProfile:
    """A layer that it did not time takes the helper's time, by their ratio on the layers that both timed."""

    def filled(own: Times, other: Times) -> Times:
        both = [(own_ms, other_ms) for own_ms, other_ms in zip(own, other, strict=True) if own_ms and other_ms]
        if not both:
            return own
        ratio = sum(own_ms for own_ms, _ in both) / sum(other_ms for _, other_ms in both)
        estimates = [None if ms is None else ms * ratio for ms in other]
        return [estimate if ms is None else ms for ms, estimate in zip(own, estimates, strict=True)]

    return replace(
        client,
        forward_ms=filled(client.forward_ms, helper.forward_ms),
        backward_ms=filled(client.backward_ms, helper.backward_ms),
        update_ms=client.update_ms and filled(client.update_ms, helper.update_ms or client.update_ms),
    )


def _with_another_helper(fleet: FleetProfile) -> tuple[str, FleetProfile]:
    """A twin of the fastest, which the same clients reach."""
    fastest = _fastest_helper(fleet)
    # Longer than every name, so unlike all of them.
    twin = replace(fastest, name=max((device.name for device in (*fleet.clients, *fleet.helpers)), key=len) + "+")
    clients = [
        replace(c, links={**c.links, twin.name: c.links[fastest.name]}) if c.links and fastest.name in c.links else c
        for c in fleet.clients
    ]
    return one_more_helper(fastest.name), replace(fleet, clients=clients, helpers=[*fleet.helpers, twin])


def _with_int8(fleet: FleetProfile) -> tuple[str, FleetProfile]:
    assert fleet.round is not None
    changed = replace(fleet, round=replace(fleet.round, codecs=["int8"]))
    if any("int8" in layer.encoded for layer in fleet.layers):
        return "The int8 codec", changed
    layers = [
        replace(layer, encoded={"int8": Encoded(layer.output_bytes / 4, layer.raw_size.gradient_bytes / 4)})
        for layer in fleet.layers
    ]
    return "The int8 codec, if it sends a quarter of the bytes", replace(changed, layers=layers)
