"""Under `wire.codec = "lossy"`: giving back all the precision that the round's time does not depend on.

The search takes one codec for all of a client's sends. Here each send then gets the most exact that it has time for.
"""

from collections.abc import Iterator

from msgspec.structs import replace

from splitrt._algorithm.codec_choice import LOSSY_STEPS, SENDS_OF_CUT, CodecChoice
from splitrt._algorithm.plan import Choices, ClientPlan
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.predict import dispatch_by
from splitrt._planning.round.search import DEFAULT_RULE, Candidate, with_best_rule
from splitrt._planning.round.uncontended import uncontended

#: A round that is longer by less than this share has cost no time.
_NO_COST = 0.02
#: A client that the round does not wait for may take up to this share of the round by itself. Waiting for its helper
#: comes on top, so the shares are tried in turn.
_SHARES_OF_ROUND = (0.9, 0.75, 0.5, 0.0)


def with_most_exact_codecs(costs: Costs, best: Candidate, deadline_s: float) -> Candidate:
    if not costs.round.lossy:
        return best
    fastest_ms = _candidate(costs, best.choices).outcome.round_ms
    for share in _SHARES_OF_ROUND:
        allowed_ms = share * fastest_ms / costs.round.stretch
        choices = {client: _most_exact(costs, client, choice, allowed_ms) for client, choice in best.choices.items()}
        if choices == best.choices:
            return best
        found = _candidate(costs, choices)
        if found.outcome.round_ms <= fastest_ms * (1 + _NO_COST):
            break
    return with_best_rule(costs, found, deadline_s)


def _candidate(costs: Costs, choices: Choices) -> Candidate:
    return Candidate.of(costs, choices, dispatch_by(costs, choices, DEFAULT_RULE))


def _most_exact(costs: Costs, client: str, choice: ClientPlan, allowed_ms: float) -> ClientPlan:
    """The smallest sends come first, since their precision is the cheapest."""

    def alone_ms(codecs: CodecChoice) -> float:
        timing = costs.timing(client, replace(choice, codec=codecs))
        return float(uncontended(costs, client, choice.helper, timing).round_ms)

    codecs = choice.codec
    allowed_ms = max(allowed_ms, alone_ms(codecs) * (1 + _NO_COST))
    if alone_ms(exact_frozen := codecs._replace(rounds_frozen=False)) <= allowed_ms:
        codecs = exact_frozen
    sizes_bytes = costs.timing(client, choice).send_bytes
    for send in sorted(range(len(sizes_bytes)), key=sizes_bytes.__getitem__):
        for rivals in _more_exact(codecs, send):
            rival = min(rivals, key=alone_ms)
            if alone_ms(rival) <= allowed_ms:
                codecs = rival
                break
    return replace(choice, codec=codecs)


def _more_exact(codecs: CodecChoice, send: int) -> Iterator[list[CodecChoice]]:
    """Step by step from the most exact, the choices that differ in this send."""
    for step in LOSSY_STEPS:
        if codecs.sends[send] in step:
            return
        rivals = (codecs._replace(sends=(*codecs.sends[:send], codec, *codecs.sends[send + 1 :])) for codec in step)
        yield list(filter(_marks_zeros_for_gradients, rivals))


def _marks_zeros_for_gradients(codecs: CodecChoice) -> bool:
    """The size of an encoded gradient counts on its activation's zeros being marked, which `none` does not do."""
    return all(codecs.sends[there] != "none" or codecs.sends[back] == "none" for there, back in SENDS_OF_CUT)
