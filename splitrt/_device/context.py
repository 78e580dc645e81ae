"""What a device's work needs throughout a run: the model's structure, the objective, and the frozen weights."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial

import torch

from splitrt._algorithm.operations import Algorithm
from splitrt._data.seeds import derive_seed
from splitrt._device.codec_states import CodecStates
from splitrt._device.recorder import Recorder
from splitrt._errors import InputError
from splitrt._hardware.checksum import checksum
from splitrt._model.building.tensor_slots import State
from splitrt._model.parts.mapped_weight import MappedWeight
from splitrt._model.parts.part import Part
from splitrt._model.parts.skeleton import Skeleton
from splitrt._training.objective import Objective
from splitrt._training.part_optimizer import PartOptimizers
from splitrt._training.streaming import StreamedPart
from splitrt._transport.blobs import Blob
from splitrt._transport.messages import Placement
from splitrt._types.profiles import Cuts
from splitrt.codecs._own import OwnCodec
from splitrt.codecs._wire import decode


@dataclass
class TrainingContext:
    """What outlasts a wave on a client or helper."""

    skeleton: Skeleton
    objective: Objective
    optimizers: PartOptimizers
    #: The job's codec, if it is the user's own.
    own_codec: OwnCodec | None
    device: torch.device
    recorder: Recorder
    #: The model in evaluation mode, if the job validates through the split.
    evaluation_skeleton: Skeleton | None = None
    #: The job's `plan.pipeline`: there may be micro-batches, and the input gradient leaves before the others are made.
    pipeline: bool = False
    #: On a helper that has workers, a module tree for each, since a pass puts its weights into the tree.
    worker_skeletons: Sequence[Skeleton] = ()
    frozen: State = field(default_factory=dict)
    #: Of each frozen weight as it arrived. A change through `.data` shows in nothing but the values.
    _checksums: dict[str, int] = field(default_factory=dict)

    @property
    def algorithm(self) -> Algorithm:
        return self.objective.train.algorithm

    @cached_property
    def codec_states(self) -> CodecStates:
        return CodecStates(self.own_codec)

    def streamed(self, part: Part, placement: Placement) -> StreamedPart:
        """A user's codec may keep state for each tensor, such as its last error, so it always gets whole batches."""
        micro_batches = placement.micro_batches if self.pipeline and self.own_codec is None else 1
        return StreamedPart(part, partial(self.objective.autocast, self.device), micro_batches, placement.heavy_layers)

    def hold(self, keep: Collection[str], arriving: Iterable[tuple[str, torch.Tensor]]) -> None:
        """Frozen weights stay for as long as this device's layers use them. Those that go make room for the new."""
        self.frozen = {name: self.frozen[name] for name in keep if name in self.frozen}
        for name, tensor in arriving:
            self.frozen[name] = tensor
            if not isinstance(tensor, MappedWeight):
                self._checksums[name] = checksum(tensor)

    def evaluation_cuts(self, cuts: Cuts) -> Cuts:
        """Where the model in evaluation mode is cut on a device that trains it at `cuts`."""
        found = self.skeleton.outline.evaluation_cuts(*cuts)
        assert found
        return found

    def state(self, weights: Sequence[Blob]) -> State:
        """Without the blobs that are of one client's state."""
        shared = (blob for blob in weights if blob.layout.kind == "weight" and not blob.layout.client)
        return self.frozen | {blob.layout.name: decode(blob).tensor for blob in shared}

    def trained_state(self, state: State, *, shared_are_checked: bool = False) -> State:
        """What goes back to the coordinator.

        A helper's copies share their frozen weights, so it checks `frozen` once for all, and then says so here.
        """
        held = {name: state[name] for name in state.keys() & self.frozen.keys()}
        if shared_are_checked:
            held = {name: tensor for name, tensor in held.items() if _place(tensor) != _place(self.frozen[name])}
        self.check_frozen(held)
        return {name: tensor for name, tensor in state.items() if name not in self.frozen}

    def check_frozen(self, weights: State) -> None:
        """The rehearsal is short, so a weight may turn out not to be frozen."""
        for name, tensor in weights.items():
            if self._has_changed(name, tensor):
                raise InputError(
                    f"The model changes {name} itself, though not in its first steps, and that parameter needs no "
                    "gradient, so the change would be lost. Make it a buffer (register_buffer)."
                )

    def _has_changed(self, name: str, tensor: torch.Tensor) -> bool:
        """`tensor` is what stands in the weight's place now."""
        if isinstance(held := self.frozen[name], MappedWeight):
            return held.has_changed() or (tensor is not held and checksum(tensor) != checksum(held.load()))
        return checksum(tensor) != self._checksums[name]

    def seed(self, client: str, round_number: int, batch: int) -> int:
        """The same on the client and on any helper, so random layers draw alike whatever the plan."""
        return derive_seed(self.objective.train.seed, "layers", client, round_number, batch)


def _place(tensor: torch.Tensor) -> tuple[object, ...]:
    return tensor.data_ptr(), tensor.shape, tensor.stride(), tensor.dtype
