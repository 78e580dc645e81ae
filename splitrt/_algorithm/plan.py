"""What the coordinator fixes before a round starts."""

from typing import NamedTuple

from msgspec import Struct

from splitrt._algorithm.dispatch import Dispatch
from splitrt._types.profiles import Cuts
from splitrt._types.spans import Span

#: About a thousand batches of one client, which is as much as a chart can show.
MAX_SPANS = 12_000


class Choice(NamedTuple):
    """Everything that is decided for one client."""

    #: (a, b): the client keeps `layers[:a]` and `layers[b:]`, and its helper runs those between.
    cuts: Cuts
    #: How its tensors are encoded on the wire, by the name that `wire.codec` takes. Under "lossy", the name of a
    #: `CodecChoice`.
    codec: str
    helper: str
    #: The number of pieces in which each batch passes the layers that treat samples independently.
    micro_batches: int = 1

    @property
    def is_unsplit(self) -> bool:
        """The client trains the whole model itself. Then `helper` is "", and both cuts lie after the last layer."""
        return not self.helper


def unsplit_choice(layers: int, codec: str = "none") -> Choice:
    """Nothing crosses a cut, so all that `codec` can say is that the frozen weights are rounded."""
    return Choice((layers, layers), codec, "")


#: By client.
Choices = dict[str, Choice]


def with_helpers(choices: Choices) -> Choices:
    """All but those of unsplit clients."""
    return {client: choice for client, choice in choices.items() if not choice.is_unsplit}


class RoundPlan(Struct, kw_only=True):
    """Every client's choice, each helper's rule, and the prediction. It is stored with the round's record."""

    #: A built-in planner's name, or the class of the user's own.
    planner: str
    #: An unsplit client has None for its cuts and its helper.
    cuts: dict[str, Cuts | None]
    assignment: dict[str, str | None]
    codecs: dict[str, str]
    #: Only for helpers that have clients.
    dispatch: dict[str, Dispatch]
    predicted_ms: float
    #: The mean makespan of a lockstep batch; None at free pace.
    batch_predicted_ms: float | None
    #: No choice of cuts, codecs, helpers and order gives a shorter round without jitter.
    lower_bound_ms: float
    memory_bytes: dict[str, float]
    #: The timeline without jitter, so it may end a little before `predicted_ms`.
    spans: list[Span]
    #: False when the round has more than about MAX_SPANS spans, and `spans` holds only its beginning.
    spans_complete: bool = True
    #: By device: the layers whose frozen weights the prediction assumes it has already.
    held: dict[str, list[int]] = {}
    #: A few figures of each device at the last search, which tell whether the fleet has drifted since.
    searched_at: dict[str, list[float]] = {}
    #: How many layers the model has, all of which an unsplit client holds.
    layers: int = 0
    #: For the clients that have more than one.
    micro_batches: dict[str, int] = {}
    #: For those clients, the layers that take whole batches because reading their weights for each piece would not pay.
    heavy_layers: dict[str, list[int]] = {}

    @property
    def choices(self) -> Choices:
        choices = {}
        for client, cuts in self.cuts.items():
            helper, pieces = self.assignment[client], self.micro_batches.get(client, 1)
            codec = self.codecs[client]
            choices[client] = (
                Choice(cuts, codec, helper, pieces) if cuts and helper else unsplit_choice(self.layers, codec)
            )
        return choices
