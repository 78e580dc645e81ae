"""How good a global model is on the coordinator's test data."""

import gc
from collections.abc import Iterator, Mapping
from contextlib import suppress
from operator import attrgetter
from typing import Any

from msgspec.structs import replace
from torch import Tensor
from torch.utils.data import default_collate

from splitrt._coordinator.evaluation.threads import Pace, fitting_threads
from splitrt._coordinator.reporting.watcher import Warn
from splitrt._data.batches import Batch
from splitrt._data.classes import class_names
from splitrt._data.columns import Columns, columns_of
from splitrt._data.reloaded import HeldOutPass
from splitrt._data.seeds import seeded
from splitrt._data.source import NoSamplesError, open_collate, open_test_data
from splitrt._data.stream import Stream
from splitrt._errors import InputError, RunError, SplitrtError
from splitrt._job.code import Code, describe_failure
from splitrt._job.combinations import Fact, settle
from splitrt._job.settings import Job
from splitrt._model.layer import Outcome
from splitrt._model.whole import WholeModel
from splitrt._training.metrics import Metrics
from splitrt._training.objective import Objective
from splitrt._types.figures import Figures

_REHEARSED_SAMPLES = 2
_has_samples = attrgetter("size")


class Evaluation:
    """Holds `data.test`, and runs the step on it with the uncut model."""

    def __init__(
        self,
        job: Job,
        code: Code,
        whole: WholeModel,
        warn: Warn,
        *,
        has_rounds: bool = False,
        columns: list[str] | None = None,
    ) -> None:
        self._job, self._code, self._warn = job, code, warn
        self._whole, self._train, self._validates = whole, job.train, bool(job.data.validate)
        self._objective, self._metrics = Objective(job.train, code), Metrics(job.train, code)
        self._test: Any = None
        #: The class names that the test data has.
        self.classes: list[str] | None = None
        #: The features that all the run's CSV files must have.
        self.columns = Columns(columns if has_rounds else None, "the rounds so far")
        try:
            self.reload()
        except InputError as error:
            # Data may be yet to come. But in a new run, any other error is a mistake in the job.
            if not (job.data.reload and (has_rounds or isinstance(error, NoSamplesError))):
                raise
        self._collate = open_collate(job.data, code)

    def reload(self) -> None:
        """If this raises, there is no test data until the next call."""
        was_stream, self._test, self.classes = isinstance(self._test, Stream), None, None
        if was_stream:
            gc.collect()  # Its pass holds it in a cycle, with any open file.
        test = open_test_data(self._job.data, self._code, self._job.data_path())
        self.columns.require(columns_of(test), "data.test")
        self._test = test
        self.classes = None if self._test is None else class_names(self._test)

    def leave_lists(self) -> None:
        """From now on, lists of numbers are as a DataLoader gives them."""
        self._collate = default_collate

    def first_batch(self, size: int, classes: list[str] | None) -> Batch | None:
        """The first test batch of that size, or all samples if there are fewer. None without any."""
        return None if self._test is None else next(self._batches(size, classes), None)

    def rehearse(self, classes: list[str] | None) -> None:
        """Refuse what would end the run after a round: it saves the model, and twice loads and evaluates it."""
        state = self._whole.state()
        self._whole.load(state)
        try:
            self._whole.export(state)
            if self._test is not None:
                with seeded(0):
                    self._rehearse_evaluation(state, classes)
            elif self._validates:
                with seeded(0):
                    self._metrics.check(self._made_up_outcome())
        finally:
            self._whole.load(state)

    def _rehearse_evaluation(self, state: Mapping[str, Tensor], classes: list[str] | None) -> None:
        def first_outcome(size: int) -> Outcome | None:
            self._whole.load(state)
            return next((outcome for outcome, _ in self._outcomes(size, classes)), None)

        full = self._train.batch_size
        last = len(self._test) % full or full
        try:
            try:
                outcome = first_outcome(min(full, _REHEARSED_SAMPLES))
                first_outcome(min(last, _REHEARSED_SAMPLES))
            except Exception:  # Small batches save time, but only the sizes that will occur need to work.
                outcome = first_outcome(full)
                first_outcome(last)
            self._metrics.check(self._outcomes(full, classes))
        except InputError as error:
            raise InputError(f"On data.test, with the model in evaluation mode: {error}") from error
        except Exception as error:
            cause = describe_failure(error).rstrip(".")
            raise InputError(
                f"The step fails on data.test, with the model in evaluation mode: {cause}. "
                "Give train.step a branch for `not model.training` that returns a loss, or (loss, scores, targets). "
                "Or remove data.test, and evaluate the saved model yourself."
            ) from error
        has_accuracy = outcome is None or outcome.skipped or outcome.counted or self._train.metric
        settle(self._job, {Fact.ACCURACY: "data.test" if has_accuracy else ""})

    def evaluate(
        self, state: Mapping[str, Tensor], classes: list[str] | None, pace: Pace | None = None
    ) -> Figures | None:
        """None without test data."""
        if self._test is None:
            return None
        tally, done = self._metrics.tally(), 0
        batches = self._pass(self._train.batch_size, classes)
        with fitting_threads(pace) as between_batches:
            self._whole.load(state)
            try:
                with seeded(0):  # A step may draw numbers even now, and the figures are to repeat.
                    for batch in filter(_has_samples, batches):
                        tally.add_outcome(self._whole.evaluate(self._objective, batch.data), batch.size)
                        done += batch.size
                        between_batches(done / len(self._test))
            except SplitrtError:
                raise
            except Exception as error:
                raise RunError(f"On the coordinator, evaluating data.test failed: {describe_failure(error)}") from error
        self._whole.release()
        figures = batches.marked(tally.figures())
        self._warn(*tally.warnings)
        return figures

    def _made_up_outcome(self) -> Iterator[tuple[Outcome, int]]:
        """The clients' held-out samples stay with them. A step that fails on these values says nothing of a metric."""
        skeleton = self._whole.skeleton
        with suppress(Exception):
            yield self._whole.evaluate(self._objective, skeleton.full_batch()), skeleton.outline.example.samples

    def _pass(self, size: int, classes: list[str] | None) -> HeldOutPass:
        train = replace(self._train, batch_size=size)
        return HeldOutPass(self._test, train, classes, self._collate, may_change=self._job.data.reload)

    def _batches(self, size: int, classes: list[str] | None) -> Iterator[Batch]:
        return filter(_has_samples, self._pass(size, classes))

    def _outcomes(self, size: int, classes: list[str] | None) -> Iterator[tuple[Outcome, int]]:
        for batch in self._batches(size, classes):
            yield self._whole.evaluate(self._objective, batch.data), batch.size
