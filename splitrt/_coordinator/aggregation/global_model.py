"""The global model's weights, and which of them each device needs."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from torch import Tensor

from splitrt._coordinator.preparation.model_cutting import ModelCutting
from splitrt._errors import InputError
from splitrt._files import stored_path
from splitrt._model.building.stamp import Base, checksums
from splitrt._model.whole import WholeModel
from splitrt._patches.quantized import nested_offsets
from splitrt._training.fedavg import State
from splitrt._transport.blobs import Blob
from splitrt._transport.messages import Placement
from splitrt._types.profiles import Cuts
from splitrt._words import some
from splitrt.codecs._frozen import pieces
from splitrt.codecs._wire import plain

#: Up to this size, helpers send their sums in double precision. Above it, the doubled upload would cost real time.
_PRECISE_BYTES = 8 << 20


class GlobalModel:
    """The weights that the next round starts from. A tensor with several names is held once, under its first."""

    def __init__(self, whole: WholeModel, cutting: ModelCutting) -> None:
        self._whole, self.cutting = whole, cutting
        self.state = whole.state()
        self.size_bytes = sum(tensor.nbytes for tensor in self.state.values())
        self.precise = self.size_bytes <= _PRECISE_BYTES
        #: Under `model.save = "trained"`, what the run's files leave out. It is known once one is read or written.
        self._base: Base | None = None

    def require_base(self, base: Base) -> None:
        """Before `restore`, with what the run's files say of their frozen weights."""
        if differing := base.differing(self.export()):
            raise InputError(
                f"Cannot resume: the frozen {some(differing)} changed since the run was trained, and under "
                'model.save = "trained" its folder has no copy. Give model.build and model.weights the same base '
                "model again, or start a new run."
            )
        self._base = self._base_with(base.checksums)

    def restore(self, saved: Mapping[str, Tensor]) -> None:
        misfit = InputError(
            "The run's checkpoint does not fit the model that model.build gives now. Restore that code."
        )
        own = self._without_base()
        if saved.keys() != own.keys():
            raise misfit
        # Only parameters are compared, as a buffer may have changed its shape in training.
        if any(saved[name].shape != own[name].shape for name in self.cutting.parameter_names() & own.keys()):
            raise misfit
        try:
            self._whole.load(self.completed(saved))
        except RuntimeError as error:
            raise misfit from error
        self.state = self._whole.state()

    def completed(self, saved: Mapping[str, Tensor]) -> State:
        """What a file leaves out comes from the state, as an evaluation may have changed the module's own."""
        return {**self.state, **saved, **nested_offsets(saved)}

    def export(self) -> State:
        """The state under every key of the model's own state_dict."""
        return self._whole.export(self.state)

    def saved(self) -> tuple[State, Base | None]:
        """What the run folder holds of it, and what identifies the rest."""
        if self._base is None and self.cutting.job.model.save == "trained":
            state = self.export()
            frozen = self._whole.keys_of(set(self.cutting.outline.frozen))
            self._base = self._base_with(checksums({key: state[key] for key in frozen}))
            for name in self.cutting.outline.frozen:
                self._whole.frozen_file.drop(name, self.state[name])
        return self._without_base(), self._base

    def _without_base(self) -> State:
        left_out = self._base.checksums if self._base else ()
        return {key: tensor for key, tensor in self.export().items() if key not in left_out}

    def _base_with(self, sums: dict[str, int | float]) -> Base:
        job = self.cutting.job
        return Base(sums, job.model.weights and stored_path(job.folder / Path(job.model.weights).expanduser()))

    def trained(self) -> State:
        """All but the frozen parameters."""
        frozen = set(self.cutting.outline.frozen)
        return {name: tensor for name, tensor in self.state.items() if name not in frozen}

    @property
    def local(self) -> frozenset[str]:
        return self.cutting.local

    def local_keys(self) -> dict[str, str]:
        """The names of the personal weights, by the keys of the model's state_dict."""
        return {key: name for key, name in self._whole.saved_as.items() if name in self.local}

    def trained_parameter_names(self) -> frozenset[str]:
        return frozenset(self.cutting.parameter_names() & self.trained().keys())

    def moving_buffer_names(self) -> list[str]:
        """The buffers that a step changed in the rehearsal, which saw no client's data."""
        return self._whole.findings.moving_buffers

    def trained_shape(self, name: str) -> tuple[int, ...]:
        """A buffer may change its shape in its first step, as a quantization observer's does."""
        return tuple(self.cutting.outline.trained_shapes.get(name, self.state[name].shape))

    def update(self, weights: Mapping[str, Tensor]) -> None:
        self.state = {**self.state, **weights}

    def names(self, placements: Iterable[Placement], on_helper: bool) -> tuple[list[str], list[str]]:
        """The trained and the frozen state that a device needs for these placements."""
        frozen = set(self.cutting.outline.frozen)
        names = dict.fromkeys(name for placement in placements for name in self._names(placement.cuts, on_helper))
        return [name for name in names if name not in frozen], [name for name in names if name in frozen]

    def blobs(self, names: Iterable[str]) -> list[Blob]:
        """They share memory with the model, however many devices they are queued for."""
        return [plain(self.state[name], name) for name in names]

    def pieces(self, name: str, *, rounded: bool) -> Iterator[Blob]:
        """Of a frozen weight, which takes no memory once they have been read."""
        yield from pieces(self.state[name], rounded=rounded)
        self._whole.frozen_file.drop(name, self.state[name])

    def _names(self, cuts: Cuts, on_helper: bool) -> list[str]:
        a, b = cuts
        outline = self.cutting.outline
        return outline.names(a, b) if on_helper else outline.names(0, a) + outline.names(b, len(outline.layers))
