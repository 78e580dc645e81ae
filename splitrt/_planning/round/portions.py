"""A task of a batch in micro-batches, as the portions of work that a device does between taking and giving pieces."""

from typing import NamedTuple


class LayerWork(NamedTuple):
    """What some layers cost a full batch in one direction."""

    compute_ms: float = 0.0
    #: Of that, the weight gradients that can wait.
    deferrable_ms: float = 0.0
    #: What each piece after the first adds, as it calls the layers and reads their weights again.
    repeat_ms: float = 0.0


class Coding(NamedTuple):
    """Encoding or decoding what crosses one cut."""

    per_call_ms: float = 0.0
    per_batch_ms: float = 0.0


class Portion(NamedTuple):
    """One span of a task. A short batch shrinks all of it but `fixed_ms`."""

    fixed_ms: float
    compute_ms: float
    codec_ms: float
    #: Of `compute_ms`.
    deferrable_ms: float
    #: A piece leaves when it ends.
    gives: bool


class TaskEnd(NamedTuple):
    """Where a task takes pieces in or gives them out, with the layers that each passes there by itself."""

    pieces: int = 1
    coding: Coding = Coding()
    layers: LayerWork = LayerWork()

    def per_piece(self) -> Portion:
        pieces, coding, layers = self
        repeat_ms = layers.repeat_ms * (pieces - 1) / pieces
        codec_ms = coding.per_call_ms + coding.per_batch_ms / pieces
        return Portion(repeat_ms, layers.compute_ms / pieces, codec_ms, layers.deferrable_ms / pieces, gives=False)


#: For each piece that a task takes in, the portions that it then does.
TaskPortions = tuple[tuple[Portion, ...], ...]


def portions_of(task_ms: float, intake: TaskEnd, core: LayerWork | None, outlet: TaskEnd) -> TaskPortions:
    """Without a `core`, each piece goes straight through. With one, none leaves before the last has come."""

    def joined(*parts: Portion, gives: bool) -> Portion:
        fixed_ms, compute_ms, codec_ms, deferrable_ms, _ = map(sum, zip(*parts, strict=True))
        return Portion(task_ms + fixed_ms, compute_ms, codec_ms, deferrable_ms, gives)

    taking, giving = intake.per_piece(), outlet.per_piece()
    if core is None:
        return ((joined(taking, giving, gives=True),),) * intake.pieces
    whole = Portion(0.0, core.compute_ms, 0.0, core.deferrable_ms, gives=False)
    last = (joined(taking, whole, giving, gives=True), *[joined(giving, gives=True)] * (outlet.pieces - 1))
    return (*[(joined(taking, gives=False),)] * (intake.pieces - 1), last)
