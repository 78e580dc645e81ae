"""Under `wire.codec = "lossy"`: giving back all the precision that the round's time does not depend on.

The search takes one codec for all of a client's sends. Here each send then gets the most exact that it has time for.
"""

from collections.abc import Iterator, Mapping

from msgspec.structs import replace

from splitrt._algorithm.codec_choice import LOSSY_STEPS, SENDS_OF_CUT, CodecChoice
from splitrt._algorithm.plan import Choices, ClientPlan
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.improvement import ANY_LOSS, MORE_EXACT_CODECS, Candidate, Rivals
from splitrt._planning.round.more_steps import with_more_steps
from splitrt._planning.round.predict import DEFAULT_RULE
from splitrt._planning.round.uncontended import crowded_ms

#: A client that the round does not wait for may take up to this share of the round by itself. Waiting for its helper
#: comes on top, so the shares are tried in turn.
_SHARES_OF_ROUND = (0.9, 0.75, 0.5, 0.0)


def more_exact_codecs(costs: Costs, best: Candidate, deadline_s: float) -> Rivals:
    """The most exact that costs no time in the round as it will run, with any further steps of part-2.

    At the last share, each client gives back only what costs itself no time.
    """
    stepping = with_more_steps(costs, best)
    rule = next((each.rule for each in stepping.dispatch.values() if each.rule == "sequential"), DEFAULT_RULE)
    for share in _SHARES_OF_ROUND:
        allowed_ms = share * stepping.round_ms / costs.round.stretch
        codecs = {client: _most_exact(costs, client, choice, allowed_ms) for client, choice in best.choices.items()}
        rival = Candidate.of(costs, _with_codecs(stepping.choices, codecs), rule)
        if not share or rival.round_ms <= MORE_EXACT_CODECS.goal_ms(stepping.round_ms):
            yield rival if stepping is best else Candidate.of(costs, _with_codecs(best.choices, codecs)), ANY_LOSS
            return


def _with_codecs(choices: Choices, codecs: Mapping[str, CodecChoice]) -> Choices:
    return {client: replace(choice, codec=codecs[client]) for client, choice in choices.items()}


def _most_exact(costs: Costs, client: str, choice: ClientPlan, allowed_ms: float) -> CodecChoice:
    """The smallest sends come first, since their precision is the cheapest."""

    def own_ms(codecs: CodecChoice) -> float:
        return crowded_ms(costs, client, replace(choice, codec=codecs))

    codecs = choice.codec
    allowed_ms = max(allowed_ms, MORE_EXACT_CODECS.goal_ms(own_ms(codecs)))
    if own_ms(exact_frozen := codecs._replace(rounds_frozen=False)) <= allowed_ms:
        codecs = exact_frozen
    sizes_bytes = costs.timing(client, choice).send_bytes
    for send in sorted(range(len(sizes_bytes)), key=sizes_bytes.__getitem__):
        for rivals in _more_exact(codecs, send):
            rival = min(rivals, key=own_ms)
            if own_ms(rival) <= allowed_ms:
                codecs = rival
                break
    return codecs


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
