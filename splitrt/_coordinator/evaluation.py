"""How good a global model is on the coordinator's test data."""

from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace
from torch import Tensor

from splitrt._data.batches import Batch, test_batches
from splitrt._data.classes import class_names
from splitrt._data.seeds import seeded
from splitrt._data.source import open_collate, open_test_data
from splitrt._errors import RunError, SplitrtError
from splitrt._job.code import Code, describe_failure
from splitrt._job.settings import Job
from splitrt._partition.whole import WholeModel
from splitrt._training.metrics import Metrics
from splitrt._training.objective import Objective
from splitrt._types.figures import Figures


class Evaluation:
    """Holds `data.test`, and runs the step on it with the uncut model."""

    def __init__(self, job: Job, code: Code, whole: WholeModel) -> None:
        self._whole, self._train = whole, job.train
        self._objective, self._metrics = Objective(job.train, code), Metrics(job.train, code)
        self._test: Any = open_test_data(job.data, code, job.data_path())
        self._collate = open_collate(job.data, code)
        #: The class names that the test data has.
        self.classes = None if self._test is None else class_names(self._test)
        #: Doubts about the figures, as sentences. The training loop passes each on once.
        self.warnings: list[str] = []

    def first_batch(self, size: int, classes: list[str] | None) -> Batch | None:
        """The first test batch of that size; None if there are too few samples."""
        if self._test is None or len(self._test) < size:
            return None
        return next(test_batches(self._test, replace(self._train, batch_size=size), classes, self._collate))

    def evaluate(self, state: Mapping[str, Tensor], classes: list[str] | None) -> Figures | None:
        """None without test data."""
        if self._test is None:
            return None
        self._whole.load(state)
        tally = self._metrics.tally()
        try:
            with seeded(0):  # A step may draw numbers even now, and the figures are to repeat.
                for batch in test_batches(self._test, self._train, classes, self._collate):
                    tally.add_outcome(self._whole.evaluate(self._objective, batch.data), batch.size)
        except SplitrtError:
            raise
        except Exception as error:
            raise RunError(f"On the coordinator, evaluating data.test failed: {describe_failure(error)}") from error
        figures = tally.figures()
        self.warnings = tally.warnings
        return figures
