"""A cut model in plain data: what the coordinator found out about it, and tells every device."""

from functools import cached_property
from itertools import combinations

from msgspec import Struct

from splitrt._types.batch import Example, Spec, TensorSpec


class Head(Struct, frozen=True):
    """A frozen output layer whose logits go only to cross-entropy, which is therefore computed in slices."""

    path: str
    #: The logsumexp of its logits is a layer of its own, the last but one, so that a helper may compute it.
    is_offloaded: bool = False


class RootRoute(Struct, frozen=True, tag="root", omit_defaults=True):
    """The step calls one module once, and the layers are those of its forward method."""

    #: That module: the model itself, or one that it wraps.
    root: str
    #: The arguments of that call, as [args, kwargs], and which of their tensors may cross a cut as they are.
    arguments: Spec
    public: list[bool]
    #: The modules that were opened up into layers, by their paths from the root. Every other is called as it is.
    opened: list[str] = []
    #: The outcome of each test on a shape in their code, in order.
    branch_guesses: list[bool] = []
    head: Head | None = None


class Returns(Struct, frozen=True):
    """What a module returns, so that something can stand in for that before the module has run."""

    layout: str
    dtypes: list[str]
    #: For each tensor, whether it has the shape of the module's first tensor argument.
    keeps_shape: list[bool]


class CallsRoute(Struct, frozen=True, tag="calls", omit_defaults=True):
    """The step runs as it is on the client, and the layers are the submodules whose calls can be put off."""

    #: The paths of each layer's modules.
    groups: list[list[str]]
    #: For those, and for modules without state that are called at several places, and so run in whichever layer.
    returns: dict[str, Returns]
    #: What the client's own two layers are said to come before and after.
    label: str
    #: The layers are the blocks of one stack, which every batch passes alike.
    is_stack: bool = False
    #: Some of the calls are made under activation checkpointing.
    checkpointed: bool = False
    #: The step goes on past what only the client can compute, which is put off too, until the layers' results are back.
    patient: bool = False
    #: The client's own modules among the `returns`.
    late: list[str] = []
    #: The layers' tensors that the step's own code reads or changes, which is put off too: by name, their layers.
    weights: dict[str, int] = {}
    head: Head | None = None


#: How the layers were found. A device repeats it, and gets the same layers.
Route = RootRoute | CallsRoute


class LayerOutline(Struct, kw_only=True, omit_defaults=True):
    """What one layer uses, keeps and hands on."""

    name: str
    #: The parameters and persistent buffers that it uses, by canonical name.
    state: list[str]
    #: The other tensors of the model that it uses: non-persistent buffers and plain attributes.
    constants: list[str] = []
    can_cut_after: bool = True
    #: The tensors that leave it in a full batch.
    output: list[TensorSpec] = []
    #: Where more than bare tensors leave it: their layout in a full batch, which travels as one more tensor.
    layout: str | None = None
    #: Why no cut after it is on offer although one would work, as the end of a sentence.
    why_no_cut: str = ""
    #: Its code names a device, or needs some tensors on the CPU.
    names_device: bool = False
    #: A later layer overwrites one of those tensors.
    overwritten: bool = False
    #: It runs code that is not torch's, which may draw from Python's or NumPy's generator.
    python_random: bool = False
    #: What its forward pass over a full batch keeps for the backward pass, beyond what earlier layers keep.
    saved_bytes: int = 0
    #: The largest tensor that its forward pass makes.
    widest_bytes: int = 0
    #: The size of the logits that it does without, as it computes their loss in slices.
    logits_bytes: int = 0
    #: For each tensor that leaves it, the axis of the samples, or None if all share it. None if they cannot be divided.
    sample_axes: list[int | None] | None = None
    #: It treats samples independently, so micro-batches can pass it one by one.
    per_sample: bool = False
    #: What leaves it for a sample is the same whenever that sample comes, and in whatever batch.
    repeats: bool = False

    @property
    def offers_cut(self) -> bool:
        return self.can_cut_after and not self.why_no_cut

    @property
    def divisible(self) -> bool:
        return self.sample_axes is not None

    @property
    def output_bytes(self) -> int:
        return sum(spec.size_bytes for spec in self.output) + len(self.layout or "")

    @property
    def gradient_bytes(self) -> int:
        return sum(spec.size_bytes for spec in self.output if spec.requires_grad)


class Outline(Struct, kw_only=True, dict=True):
    """The layers of a training step, and the rules for cutting between them."""

    fingerprint: str
    example: Example
    layers: list[LayerOutline]
    #: Pairs of layers that must be on the same side: they share state, or are among `side_channels`.
    ties: list[tuple[int, int]] = []
    #: Pairs in which the later layer reads the batch, or takes a value from the earlier by another way than the cut.
    side_channels: list[tuple[int, int]] = []
    #: A gradient flows back through a side channel, so T3 and T5 both pass through part-1's graph.
    shares_graph: bool = False
    #: The parameters that never change.
    frozen: list[str] = []
    #: Under `wire.cache_frozen`, those of them that a client leaves in their files.
    mapped: list[str] = []
    #: The parameters that get no gradient but that the model moves itself, as by a running average.
    moving: list[str] = []
    #: The buffers that take another shape in their first step, as those of a quantization observer do.
    trained_shapes: dict[str, tuple[int, ...]] = {}
    #: Where some layer `repeats`: like `sample_axes`, for the tensors that the step hands to the layers.
    entry_axes: list[int | None] = []
    #: The step fails on made-up values, so a client profiles it on a batch of its own.
    needs_real_batches: bool = False
    #: Which fields of the batch keep most of the model on the client, in words.
    held_home: str = ""
    route: Route
    #: False for the layers of the model in evaluation mode.
    training: bool = True
    #: Those layers, where the job validates through the split.
    evaluation: "Outline | None" = None
    #: The model zoos that its modules come from.
    libraries: list[str] = []
    #: In safetensors format, the constants that a device's own build would get wrong, such as random ones.
    constants: bytes = b""

    @property
    def head_layer(self) -> int | None:
        """The layer of an offloaded head. Its weights are frozen, so the client has them too, and nothing ties it."""
        return len(self.layers) - 2 if self.route.head and self.route.head.is_offloaded else None

    def needs_gradient(self, cut: int) -> bool:
        """Whether a gradient comes back across the cut before `layers[cut]`."""
        return cut > 0 and self.layers[cut - 1].gradient_bytes > 0

    def names(self, start: int, stop: int) -> list[str]:
        """The state of `layers[start:stop]`, each name once."""
        return list(dict.fromkeys(name for layer in self.layers[start:stop] for name in layer.state))

    def allows(self, a: int, b: int) -> bool:
        """Whether the model can be cut at [a, b]."""
        return (
            0 < a < b < len(self.layers)
            and self.layers[a - 1].offers_cut
            and self.layers[b - 1].offers_cut
            and all((a <= first < b) == (a <= second < b) for first, second in self.ties)
        )

    def legal_cuts(self) -> list[tuple[int, int]]:
        return [cuts for cuts in combinations(range(1, len(self.layers)), 2) if self.allows(*cuts)]

    def widest_cuts(self, min_client_layers: tuple[int, int] = (1, 1)) -> list[tuple[int, int]]:
        """Each legal first cut with its latest second cut. Unlike `legal_cuts`, these grow only as the layers do."""
        first, last = min_client_layers
        places = [cut for cut in range(first, len(self.layers) - last + 1) if self.layers[cut - 1].offers_cut]
        latest = {a: next((b for b in reversed(places) if self.allows(a, b)), None) for a in places}
        return [(a, b) for a, b in latest.items() if b]

    def helper_range(self) -> tuple[int, int]:
        """The start and the stop of the layers that a helper can be given. Every client keeps the others."""
        firsts, seconds = zip(*self.widest_cuts(), strict=True)
        return min(firsts), max(seconds)

    def edges(self, a: int, b: int) -> list[int]:
        """The places from `a` to `b` at which nothing but a cut's tensors passes from one side to the other."""
        inner = [(first, second) for first, second in self.side_channels if a <= first and second < b]
        return [
            edge
            for edge in range(a, b + 1)
            if self.layers[edge - 1].can_cut_after and not any(first < edge <= second for first, second in inner)
        ]

    def evaluation_cuts(self, a: int, b: int) -> tuple[int, int] | None:
        """The cuts of `evaluation` at which client and helper need no state but what they hold at [a, b]."""
        assert self.evaluation
        needed = self.evaluation._state
        fitting = self.evaluation._cuts_by_state.get(needed.intersection(self.names(a, b)), [])
        nearest = min(fitting, key=lambda cuts: abs(cuts[0] - a) + abs(cuts[1] - b), default=None)
        return nearest if needed <= self._state else None

    @cached_property
    def _state(self) -> frozenset[str]:
        return frozenset(self.names(0, len(self.layers)))

    @cached_property
    def _cuts_by_state(self) -> dict[frozenset[str], list[tuple[int, int]]]:
        """By what a helper holds at them."""
        by_state: dict[frozenset[str], list[tuple[int, int]]] = {}
        for cuts in self.legal_cuts():
            by_state.setdefault(frozenset(self.names(*cuts)), []).append(cuts)
        return by_state


class Behaviour(Struct, frozen=True):
    """What a model's code makes of made-up weights and a made-up batch: a few numbers for each run of layers."""

    example: Example
    marks: list[tuple[str, list[float]]]
    #: Another processor or version of torch draws other random numbers, so there only the first marks must agree.
    platform: str
    marks_without_chance: int
    #: The weights that were made up as mapped ones are.
    mapped: list[str] = []
