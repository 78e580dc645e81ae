"""What the coordinator fixes before a round starts."""

from collections.abc import Mapping
from typing import Any

from msgspec import Struct

from splitrt._algorithm.codec_choice import NO_CODEC, CodecChoice
from splitrt._algorithm.dispatch import Dispatch
from splitrt._types.profiles import Cuts
from splitrt._types.spans import Span

#: About a thousand batches of one client, which is as much as a chart can show.
MAX_SPANS = 12_000


class ClientPlan(Struct, frozen=True, order=True):
    """Everything that a planner decides for one client. The cost model prices it, and the devices get it."""

    #: (a, b): the client keeps `layers[:a]` and `layers[b:]`, and its helper runs those between.
    cuts: Cuts
    #: "" if the client trains the whole model itself. Both cuts then lie after the last layer.
    helper: str
    codec: CodecChoice = NO_CODEC
    #: Into how many each batch is divided, for the layers that treat samples independently.
    micro_batches: int = 1
    #: The replayed steps after each fresh batch, and how many of the latest batches they are drawn from.
    replay: int = 0
    kept_batches: int = 0

    @property
    def is_unsplit(self) -> bool:
        return not self.helper


#: By client.
Choices = dict[str, ClientPlan]


def with_helpers(choices: Choices) -> Choices:
    """All but those of unsplit clients."""
    return {client: choice for client, choice in choices.items() if not choice.is_unsplit}


class RoundPlan(Struct, kw_only=True):
    """Every client's plan, each helper's rule, and the prediction, in the form that a round's record stores."""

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
    #: For those clients, the layers that take whole batches because reading their weights again would not pay.
    heavy_layers: dict[str, list[int]] = {}
    #: For the clients that replay: `ClientPlan.replay` and `kept_batches`.
    replay: dict[str, tuple[int, int]] = {}

    @property
    def is_sequential(self) -> bool:
        return any(each.rule == "sequential" for each in self.dispatch.values())

    @property
    def replayed_steps(self) -> int:
        """After each fresh batch. It is the same for all clients that have a helper."""
        return max((count for count, _ in self.replay.values()), default=0)

    @property
    def choices(self) -> Choices:
        return {
            client: ClientPlan(
                cuts or (self.layers, self.layers),
                self.assignment[client] or "",
                CodecChoice.from_name(self.codecs[client]),
                self.micro_batches.get(client, 1),
                *self.replay.get(client, (0, 0)),
            )
            for client, cuts in self.cuts.items()
        }


def stored_columns(choices: Mapping[str, ClientPlan]) -> dict[str, Any]:
    """The fields in which `RoundPlan` and the summary of a finished round store the clients' plans."""
    return {
        "cuts": {client: None if choice.is_unsplit else choice.cuts for client, choice in choices.items()},
        "assignment": {client: choice.helper or None for client, choice in choices.items()},
        "codecs": {client: choice.codec.name for client, choice in choices.items()},
        "replay": {client: (each.replay, each.kept_batches) for client, each in choices.items() if each.replay},
    }
