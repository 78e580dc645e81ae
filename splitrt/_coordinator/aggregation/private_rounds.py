"""What a job and its model must be like for the guarantee of `DPFedAvg`, and which weights it gets."""

import importlib.util

import torch

from splitrt._coordinator.aggregation.global_model import GlobalModel
from splitrt._errors import InputError
from splitrt._job.settings import TrainSettings
from splitrt._training.fedavg import State, is_finite
from splitrt.strategies import DPFedAvg, Update

_BATCH_NORM = (
    "DPFedAvg clips and noises BatchNorm's running statistics with the weights, which can leave the test accuracy at "
    "chance. Use GroupNorm, or keep trained BatchNorm layers in model.keep_eval."
)


def check_private_job(train: TrainSettings) -> None:
    """Clipping bounds a client's influence only if nothing but its own update depends on it."""
    if train.variant == "v2":  # The job's own check goes by the strategy's name, and misses a subclass.
        raise InputError(
            "DPFedAvg clips each client's own update, and with train.variant = \"v2\" a helper's clients share one "
            'part-2, so that each shapes the updates of the others. Set train.variant = "v1".'
        )
    if train.balance:
        raise InputError(
            "DPFedAvg bounds what one client can change, and with train.balance each client's number of samples "
            "decides how long the others train. Set train.balance = false."
        )
    if importlib.util.find_spec("dp_accounting") is None:
        raise InputError("DPFedAvg needs an accountant on the coordinator. Run: pip install dp-accounting")


class PrivateRounds:
    """Gives `DPFedAvg` the weights that training changes. Noise would spoil a constant, such as a mask."""

    def __init__(self, strategy: DPFedAvg, model: GlobalModel, warnings: list[str]) -> None:
        """What the noise costs this model is added to `warnings`."""
        self._strategy, self._model, self._warnings = strategy, model, warnings
        if type(strategy).aggregate is not DPFedAvg.aggregate:
            raise InputError(
                f"train.strategy: {type(strategy).__name__} overrides the aggregate of DPFedAvg, and no ε can be "
                "stated for what it does with the updates. Remove that method; or, to train without a stated ε, derive "
                "from Strategy and call a DPFedAvg from its aggregate."
            )

    def check_model(self) -> None:
        """It must have been cut."""
        state = self._model.trained()
        for name, tensor in self._noised(state).items():
            if self._model.trained_shape(name) != tuple(tensor.shape) or not is_finite(tensor):
                raise InputError(
                    f"DPFedAvg cannot bound a change of {name}, which starts without a finite value or takes another "
                    "shape in training. Start from model.weights that have it, or take its module out of the model."
                )
        if any(name.endswith("running_var") for name in self._noised(state)) and _BATCH_NORM not in self._warnings:
            self._warnings.append(_BATCH_NORM)

    def aggregate(self, number: int, weights: State, updates: list[Update], selected_clients: int) -> State:
        noised = self._noised(weights)
        for name in weights.keys() - noised.keys():
            self._warn_if_changed(name, weights, updates)
        self._strategy.selected_clients = selected_clients
        kept = {name: tensor for name, tensor in weights.items() if name not in noised}
        return kept | self._strategy.aggregate(number, noised, updates)

    def _noised(self, weights: State) -> State:
        changing = self._model.trained_parameter_names().union(self._model.moving_buffer_names())
        return {
            name: tensor
            for name, tensor in weights.items()
            if name in changing and (tensor.is_floating_point() or tensor.is_complex())
        }

    def _warn_if_changed(self, name: str, weights: State, updates: list[Update]) -> None:
        if name.endswith("num_batches_tracked"):  # BatchNorm trains as well without its count.
            return
        warning = (
            f"Training changes the buffer {name}, but DPFedAvg keeps its first value: it can add noise only to "
            "floating-point buffers that change in every step."
        )
        if warning not in self._warnings and any(
            not torch.equal(each.weights[name], weights[name]) for each in updates
        ):
            self._warnings.append(warning)
