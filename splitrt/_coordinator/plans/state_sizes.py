"""What the clients' states add to the bytes and the memory of a fleet. Their sizes show only as the rounds go."""

from collections import Counter

from msgspec.structs import replace

from splitrt._coordinator.aggregation.client_states import ClientStates
from splitrt._types.profiles import FleetProfile


def with_states(fleet: FleetProfile, states: ClientStates) -> FleetProfile:
    """Every client is taken to have the largest of the latest round's states."""
    model, counted, layers = states.model, set[str](), []
    rule_bytes = states.rule_bytes
    if rule_bytes is None:  # A rule is expected to keep a tensor like each parameter.
        rule_bytes = Counter({name: model.state[name].nbytes for name in model.trained_parameter_names()})
    if not (model.local or rule_bytes or states.broadcast or +states.codec_bytes):
        return fleet
    for outline, layer in zip(model.cutting.outline.layers, fleet.layers, strict=True):
        names = set(outline.state) - counted  # A tied tensor counts once.
        counted |= names
        sized = replace(
            layer,
            local_bytes=sum(model.state[name].nbytes for name in names & model.local),
            state_bytes=sum(rule_bytes[name] for name in names),
            broadcast_bytes=sum(states.broadcast[name].nbytes for name in names if name in states.broadcast),
        )
        layers.append(replace(sized, memory_bytes=sized.memory_bytes + sized.state_memory_bytes))
    on_client, on_helper = states.codec_bytes[False], states.codec_bytes[True]
    # A codec's state is held as it came, at work and as it leaves. It belongs to no layer, so it is set aside.
    served = -(-len(fleet.clients) // max(1, len(fleet.helpers)))
    return replace(
        fleet,
        layers=layers,
        clients=[replace(each, memory_bytes=max(0, each.memory_bytes - 3 * on_client)) for each in fleet.clients],
        helpers=[
            replace(each, memory_bytes=max(0, each.memory_bytes - 3 * on_helper * served)) for each in fleet.helpers
        ],
        round=fleet.round and replace(fleet.round, codec_state_bytes=(on_client, on_helper)),
    )
