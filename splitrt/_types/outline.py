"""A cut model in plain data: what the coordinator found out about it, and tells every device."""

from msgspec import Struct

from splitrt._partition.example import Example, TensorSpec


class Stack(Struct, frozen=True):
    """A row of like blocks, each of which takes what the one before returned, or the first item of that."""

    path: str
    returns_tuples: bool


class Route(Struct, frozen=True, omit_defaults=True):
    """The choices with which the model was traced. A device repeats them and gets the same layers."""

    #: The modules that were opened up into layers. Every other module is called as it is.
    opened: list[str] = []
    #: The outcome of each test on a shape in their code, in order.
    turns: list[bool] = []
    #: Where no trace was possible, the blocks that are the layers instead.
    stack: Stack | None = None


class LayerOutline(Struct, kw_only=True, omit_defaults=True):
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
    #: A later layer overwrites one of those tensors.
    overwritten: bool = False
    #: It runs code that is not torch's, which may draw from Python's or NumPy's generator.
    python_random: bool = False
    #: What its forward pass over a full batch keeps for the backward pass, beyond what earlier layers keep.
    saved_bytes: int = 0
    #: The largest tensor that its forward pass makes.
    widest_bytes: int = 0

    @property
    def output_bytes(self) -> int:
        return sum(spec.size_bytes for spec in self.output) + len(self.layout or "")

    @property
    def gradient_bytes(self) -> int:
        return sum(spec.size_bytes for spec in self.output if spec.requires_grad)


class Outline(Struct, kw_only=True):
    fingerprint: str
    example: Example
    layers: list[LayerOutline]
    #: Pairs of layers that must be on the same side: they share state, or both read the batch's inputs.
    ties: list[tuple[int, int]] = []
    #: The parameters that are not trained.
    frozen: list[str] = []
    route: Route = Route()
    #: The model zoos that its modules come from.
    libraries: list[str] = []
    #: In safetensors format, the constants that a device's own build would get wrong, such as random ones.
    constants: bytes = b""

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
            and self.layers[a - 1].can_cut_after
            and self.layers[b - 1].can_cut_after
            and all((a <= first < b) == (a <= second < b) for first, second in self.ties)
        )
