"""Whether given choices can run, and if not, why."""

from msgspec.structs import astuple, replace

from splitrt._algorithm.plan import Choices, ClientPlan, with_helpers
from splitrt._planning.cuts import helper_bytes, why_not_unsplit
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.network import helper_link
from splitrt._planning.round.options import room_bytes
from splitrt._types.micro_batches import MOST_MICRO_BATCHES
from splitrt._units import format_bytes
from splitrt._words import did_you_mean
from splitrt.planners import Choice


def fits(costs: Costs, choices: Choices) -> bool:
    return not (why_illegal(costs, choices) or why_overfull(costs, choices))


def why_illegal(costs: Costs, choices: Choices) -> str | None:
    """A sentence on the first client that cannot take its choice, whatever the others take."""
    for client, choice in choices.items():
        if choice.is_unsplit:
            if reason := _objection_to_unsplit(costs, client, choice):
                return f"{client} is given no helper, but {reason}"
        elif reason := _objection(costs, client, choice):
            return f"{client} is given cuts {list(choice.cuts)} on {choice.helper}, but {reason}"
    return None


def why_overfull(costs: Costs, choices: Choices) -> str | None:
    """A sentence on the first client for which its helper has no room. The choices must be legal."""
    counts = dict.fromkeys(costs.helpers, 0)
    used_bytes = dict.fromkeys(costs.helpers, 0.0)
    for client, choice in with_helpers(choices).items():
        cuts, name = choice.cuts, choice.helper
        helper = costs.helpers[name]
        counts[name] += 1
        used_bytes[name] += helper_bytes(costs.fleet, cuts)
        if helper.max_clients is not None and counts[name] > helper.max_clients:
            return f"{client} is client number {counts[name]} of {name}, whose max_clients is {helper.max_clients}."
        capacity_bytes = room_bytes(costs.fleet, helper)
        if used_bytes[name] > capacity_bytes:
            return (
                f"with {client} at cuts {list(cuts)}, the clients of {name} need {format_bytes(int(used_bytes[name]))} "
                f"of its memory, and it has {format_bytes(int(max(0.0, capacity_bytes)))} for them."
            )
    return None


def _objection_to_unsplit(costs: Costs, client: str, choice: ClientPlan) -> str | None:
    if client not in costs.unsplit_choices:
        return why_not_unsplit(costs.fleet, costs.clients[client])
    legal = costs.unsplit_choices[client]
    is_legal = choice == legal or (
        costs.round.lossy and costs.allows_codec(choice.codec) and replace(choice, codec=legal.codec) == legal
    )
    return None if is_legal else f"then its choice must be {Choice(legal.cuts, legal.codec.name, '')!r}."


def _objection(costs: Costs, client: str, choice: ClientPlan) -> str | None:
    cuts, helper, codec, micro_batches = astuple(choice)
    profile = costs.clients[client]
    if helper not in costs.helpers:
        return f"there is no such helper.{did_you_mean(helper, costs.helpers)}"
    if helper_link(profile, helper) is None:
        return "it has no link to that helper."
    if not costs.allows_codec(codec):
        return f"its codec {codec.name!r} is not among those that this round allows: {', '.join(costs.codecs)}."
    if not 1 <= micro_batches <= MOST_MICRO_BATCHES:
        return f"its micro_batches must be from 1 to {MOST_MICRO_BATCHES}, not {micro_batches}."
    if micro_batches > 1 and not costs.round.pipeline:
        return "micro-batches need plan.pipeline = true."
    if reason := costs.cut_table.objection(profile, cuts):
        return reason
    if not costs.can_serve(helper, *cuts):
        return "that helper cannot hold, or was not measured on, a layer between those cuts."
    return None
