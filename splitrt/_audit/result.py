"""What an audit found. `splitrt audit --json` prints it."""

from msgspec import Struct

from splitrt._types.profiles import Cuts


class PlaceFigures(Struct, kw_only=True):
    """What crosses the cut before layer `cut` reveals. Figures are shares, and None where nothing could be probed."""

    cut: int
    after_layer: str
    input_recovery: float | None
    token_recovery: float | None
    label_recovery_from_activations: float | None
    label_recovery_from_gradients: float | None
    label_recovery_from_both: float | None
    #: From gradients, with only a few labelled samples of each class.
    label_recovery_from_few: float | None
    #: Of the targets of a frozen output layer, from gradients and that layer's weight.
    target_recovery: float | None = None
    #: The predicted round of the fleet if no client's first cut is earlier. None without a fleet, or if no plan fits.
    round_ms: float | None = None


class PairFigures(Struct, kw_only=True):
    """A helper runs the layers between its cuts, so it has the best probe of any place from the one to the other."""

    cuts: Cuts
    label_recovery: float | None
    #: What always naming the commonest label gives.
    label_chance: float | None
    input_recovery: float | None
    #: What always giving the mean input explains.
    input_chance: float = 0.0
    #: For inputs that are tokens: the share that is named, and what always naming the commonest gives.
    token_recovery: float | None = None
    token_chance: float | None = None
    #: The same for the targets of a frozen output layer.
    target_recovery: float | None = None
    target_chance: float | None = None


class Audit(Struct, kw_only=True):
    cuts: list[PairFigures]
    places: list[PlaceFigures]
    #: How many samples the probes know, and how many others the figures were measured on.
    known_samples: int
    held_out_samples: int
    #: What was probed and what the probes are assumed to know, in sentences.
    notes: list[str]
