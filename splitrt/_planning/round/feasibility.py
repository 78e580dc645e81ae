"""What a client may be given; whether given choices can run, and if not, why."""

from collections.abc import Iterator

import numpy as np
from msgspec.structs import replace

from splitrt._algorithm.codec_choice import LOSSLESS, LOSSY_STEPS, NO_CODEC, CodecChoice
from splitrt._algorithm.plan import Choices, ClientPlan
from splitrt._planning.cuts import ROUNDING, client_bytes, copies_bytes, helper_bytes, room_bytes, why_not_unsplit
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.network import helper_link
from splitrt._types.micro_batches import MOST_MICRO_BATCHES
from splitrt._types.profiles import ClientProfile, HelperProfile
from splitrt._units import format_bytes
from splitrt._words import did_you_mean
from splitrt.planners import Choice


def usable_cuts(costs: Costs, client: ClientProfile) -> Iterator[tuple[HelperProfile, np.ndarray, np.ndarray]]:
    """Each helper that could serve the client, with the cuts in two rows, and the memory of a copy at each."""
    table = costs.cut_table.of(client)
    legal = table.legal(client)
    cuts, demands_bytes = np.stack([table.first[legal], table.second[legal]]), table.helper_bytes[legal]
    for helper in costs.fleet.helpers:
        usable = costs.can_serve(helper.name, *cuts) & (demands_bytes <= room_bytes(costs.fleet, helper))
        if helper_link(client, helper.name) is not None and helper.max_clients != 0 and usable.any():
            yield helper, cuts[:, usable], demands_bytes[usable]


def unsplit_choice(costs: Costs, client: str) -> ClientPlan | None:
    """None unless the client may train the whole model itself."""
    if why_not_unsplit(costs.fleet, costs.clients[client]):
        return None
    end = len(costs.fleet.layers)
    return ClientPlan((end, end), "", NO_CODEC._replace(rounds_frozen=_gains_by_rounding(costs, client)))


def searched_codecs(costs: Costs, client: str) -> list[CodecChoice]:
    """Those that a search tries. Of the lossy ones it needs only the smallest, and the others come in later."""
    names = (*LOSSLESS, *LOSSY_STEPS[-1]) if costs.round.lossy else costs.codecs
    return [CodecChoice.uniform(name)._replace(rounds_frozen=_gains_by_rounding(costs, client)) for name in names]


def _may_round_frozen(costs: Costs) -> bool:
    return costs.round.lossy and any(layer.rounded_bytes < layer.frozen_bytes for layer in costs.fleet.layers)


def _gains_by_rounding(costs: Costs, client: str) -> bool:
    """Whether frozen weights may be rounded, and the client's link is slower than its decoding of them."""
    if not _may_round_frozen(costs):
        return False
    exact_bytes, _ = costs.frozen_transfer(client, False, 0, 0)
    rounded_bytes, decode_ms = costs.frozen_transfer(client, True, 0, 0)
    return bool((exact_bytes - rounded_bytes) * costs.coordinator_paths[client][1].ms_per_byte > decode_ms)


def _allows_codec(costs: Costs, codec: CodecChoice) -> bool:
    may_mix = costs.round.lossy or len(set(codec.sends)) == 1
    return may_mix and set(codec.sends) <= set(costs.codecs) and (not codec.rounds_frozen or _may_round_frozen(costs))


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
    """A sentence on a helper that has no room for its clients. The choices must be legal."""
    for name, helper in costs.helpers.items():
        own = {client: choice for client, choice in choices.items() if choice.helper == name}
        if helper.max_clients is not None and len(own) > (most := helper.max_clients):
            return f"{[*own][most]} is client number {most + 1} of {name}, whose max_clients is {most}."
        need_bytes, have_bytes = needed_bytes(costs, own), room_bytes(costs.fleet, helper)
        if own and need_bytes > have_bytes:
            (client, choice), have_bytes = own.popitem(), max(0.0, have_bytes)
            return (
                f"with {client} at cuts {list(choice.cuts)}, the clients of {name} need "
                f"{format_bytes(int(need_bytes))} of its memory, and it has {format_bytes(int(have_bytes))} for them."
            )
    return None


def needed_bytes(costs: Costs, choices: Choices) -> float:
    """What these clients of one helper take of its memory together."""
    batches_bytes = sum(helper_batches_bytes(costs, client, choice) for client, choice in choices.items())
    return copies_bytes(costs.fleet, [choice.cuts for choice in choices.values()]) + batches_bytes


def helper_batches_bytes(costs: Costs, client: str, choice: ClientPlan) -> float:
    """What the helper holds beside the part: joined micro-batches, and the activations that it keeps for replay.

    It is less what the part saves where the client's batches are smaller than those that the layers are described for.
    """
    kept_bytes = choice.kept_batches * costs.fleet.layers[choice.cuts[0] - 1].output_bytes
    beside_bytes = (costs.division(choice).joined_bytes[1] + kept_bytes) * costs.clients[client].batch_share
    if costs.clients[client].layer_memory is None:
        return beside_bytes
    return beside_bytes + helper_bytes(costs.fleet_for(client), choice.cuts) - helper_bytes(costs.fleet, choice.cuts)


def own_bytes(costs: Costs, client: str, choice: ClientPlan) -> float:
    """What the client itself needs."""
    # With replay there are also copies of the batch under way and of the one being replayed.
    kept_bytes = (choice.kept_batches + 2 * bool(choice.replay)) * costs.round.batch_bytes
    beside_bytes = (costs.division(choice).joined_bytes[0] + kept_bytes) * costs.clients[client].batch_share
    return client_bytes(costs.fleet_for(client), choice.cuts) + beside_bytes


def why_no_helper(costs: Costs, client: ClientProfile) -> str:
    """For a client without `usable_cuts`: the first requirement that no helper meets."""
    helpers = [helper for helper in costs.fleet.helpers if helper_link(client, helper.name)]
    if not helpers:
        return (
            f"{client.name} has no link to a helper. "
            "Check that a helper is running and answers, and that this client may use it and can reach its port."
        )
    if not (helpers := [helper for helper in helpers if helper.max_clients != 0]):
        return f"every helper that {client.name} reaches has max_clients = 0. Raise that limit."
    least_bytes = costs.cut_table.of(client).helper_bytes[costs.cut_table.legal(client)].min()
    return (
        f"no helper that {client.name} reaches can hold, and was measured on, the middle part of any of its cuts. "
        f"The smallest needs {format_bytes(int(least_bytes))}. "
        "Give it a link to a helper with more memory, or lower the batch size."
    )


def _objection_to_unsplit(costs: Costs, client: str, choice: ClientPlan) -> str | None:
    if (legal := unsplit_choice(costs, client)) is None:
        return why_not_unsplit(costs.fleet, costs.clients[client])
    is_legal = choice == legal or (
        costs.round.lossy and _allows_codec(costs, choice.codec) and replace(choice, codec=legal.codec) == legal
    )
    return None if is_legal else f"then its choice must be {Choice(legal.cuts, legal.codec.name, '')!r}."


def _objection(costs: Costs, client: str, choice: ClientPlan) -> str | None:
    cuts, helper, codec, micro_batches = choice.cuts, choice.helper, choice.codec, choice.micro_batches
    profile = costs.clients[client]
    if helper not in costs.helpers:
        return f"there is no such helper.{did_you_mean(helper, costs.helpers)}"
    if helper_link(profile, helper) is None:
        return "it has no link to that helper."
    if not _allows_codec(costs, codec):
        return f"its codec {codec.name!r} is not among those that this round allows: {', '.join(costs.codecs)}."
    if not 1 <= micro_batches <= MOST_MICRO_BATCHES:
        return f"its micro_batches must be from 1 to {MOST_MICRO_BATCHES}, not {micro_batches}."
    if micro_batches > 1 and not costs.round.pipeline:
        return "micro-batches need plan.pipeline = true."
    if reason := costs.cut_table.objection(profile, cuts):
        return reason
    needs_more = micro_batches > 1 or choice.replay
    if needs_more and (need_bytes := own_bytes(costs, client, choice)) > profile.memory_bytes * ROUNDING:
        need, have = format_bytes(int(need_bytes)), format_bytes(int(profile.memory_bytes))
        how = "with replay" if choice.replay else "in micro-batches"
        return f"{how} its own two parts need {need} of memory, and it has {have}."
    if not costs.can_serve(helper, *cuts):
        return "that helper cannot hold, or was not measured on, a layer between those cuts."
    return None
