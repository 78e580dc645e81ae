"""The rounds of `DPFedAvg`: what its guarantee asks of the model, which weights it gets, and what each round spends."""

import torch

from splitrt._coordinator.aggregation.global_model import GlobalModel
from splitrt._coordinator.aggregation.privacy_accounting import PrivacyLedger
from splitrt._coordinator.aggregation.strategy_runner import StrategyRunner
from splitrt._coordinator.aggregation.uploads import UploadReader
from splitrt._coordinator.reporting.watcher import Warn
from splitrt._errors import InputError
from splitrt._job.settings import TrainSettings
from splitrt._training.fedavg import State, is_finite
from splitrt.strategies import DPFedAvg, Update

_BATCH_NORM = (
    "DPFedAvg clips and noises BatchNorm's running statistics with the weights, which can leave the test accuracy at "
    "chance. Use GroupNorm, or keep trained BatchNorm layers in model.keep_eval."
)


class PrivateRounds(StrategyRunner):
    """Gives `DPFedAvg` the weights that training changes. Noise would spoil a constant, such as a mask."""

    _strategy: DPFedAvg

    def __init__(
        self,
        strategy: DPFedAvg,
        train: TrainSettings,
        model: GlobalModel,
        uploads: UploadReader,
        warn: Warn,
        ledger: PrivacyLedger,
    ) -> None:
        super().__init__(strategy, train, model, uploads, warn)
        self._ledger = ledger
        if type(strategy).aggregate is not DPFedAvg.aggregate:
            raise InputError(
                f"train.strategy: {type(strategy).__name__} overrides the aggregate of DPFedAvg, and no ε can be "
                "stated for what it does with the updates. Remove that method; or, to train without a stated ε, derive "
                "from Strategy and call a DPFedAvg from its aggregate."
            )

    def select(self, number: int, clients: list[str]) -> list[str]:
        state = self._model.trained()
        for name, tensor in self._noised(state).items():
            if self._model.trained_shape(name) != tuple(tensor.shape) or not is_finite(tensor):
                raise InputError(
                    f"DPFedAvg cannot bound a change of {name}, which starts without a finite value or takes another "
                    "shape in training. Start from model.weights that have it, or take its module out of the model."
                )
        if any(name.endswith("running_var") for name in self._noised(state)):
            self._warn(_BATCH_NORM)
        return super().select(number, clients)

    def _aggregated(self, number: int, weights: State, updates: list[Update]) -> State:
        self._ledger.count_model(self._selected)
        self._strategy.selected_clients = len(self._selected)
        noised = self._noised(weights)
        kept = {name: tensor for name, tensor in weights.items() if name not in noised}
        for name, tensor in kept.items():
            is_needed = not name.endswith("num_batches_tracked")  # BatchNorm trains as well without its count.
            if is_needed and any(not torch.equal(each.weights[name], tensor) for each in updates):
                self._warn(
                    f"Training changes the buffer {name}, but DPFedAvg keeps its first value: it can add noise only "
                    "to floating-point buffers that change in every step."
                )
        return kept | super()._aggregated(number, noised, updates)

    def _noised(self, weights: State) -> State:
        changing = self._model.trained_parameter_names().union(self._model.moving_buffer_names())
        return {
            name: tensor
            for name, tensor in weights.items()
            if name in changing and (tensor.is_floating_point() or tensor.is_complex())
        }
