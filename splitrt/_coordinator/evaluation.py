"""How good a global model is on the coordinator's test data."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from splitrt._data.batches import test_batches
from splitrt._data.classes import class_names
from splitrt._data.source import open_test_data
from splitrt._errors import RunError, SplitrtError
from splitrt._job.code import Code, describe_failure
from splitrt._job.settings import Job
from splitrt._partition.whole import WholeModel
from splitrt._training.fedavg import weighted_mean
from splitrt._training.objective import Objective
from splitrt._types.figures import Figures


class Evaluation:
    """Holds `data.test`, and runs the uncut model on it."""

    def __init__(self, job: Job, code: Code, whole: WholeModel) -> None:
        self._whole, self._batch_size = whole, job.train.batch_size
        self._objective = Objective(job.train, code)
        self._test: Any = open_test_data(job.data, code, job.data_path())
        #: The class names that the test data has.
        self.classes = None if self._test is None else class_names(self._test)
        #: Doubts about the figures, as sentences. The training loop passes each on once.
        self.warnings: list[str] = []

    def full_batch(self, size: int, classes: list[str] | None) -> Any:
        """The first test batch of that size; None if there are too few samples."""
        if self._test is None or len(self._test) < size:
            return None
        return next(test_batches(self._test, size, classes))

    def evaluate(self, state: Mapping[str, Tensor], classes: list[str] | None) -> Figures | None:
        """None without test data."""
        if self._test is None:
            return None
        self._whole.load(state)
        self._whole.module.eval()
        metrics, losses = [], []
        try:
            with torch.no_grad():
                for batch in test_batches(self._test, self._batch_size, classes):
                    output = self._whole(batch.inputs)
                    metrics.append((self._objective.metric(output, batch.targets), batch.size))
                    losses.append((self._objective.loss(output, batch.targets).item(), batch.size))
        except SplitrtError:
            raise
        except Exception as error:
            raise RunError(f"On the coordinator, evaluating data.test failed: {describe_failure(error)}") from error
        samples = sum(size for _, size in losses)
        return Figures(samples=samples, loss=weighted_mean(losses), accuracy=weighted_mean(metrics))
