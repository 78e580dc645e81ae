"""The figures of a whole set of samples, which are not the mean of its batches' figures."""

import copy
import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import psutil
import torch

from splitrt._data.contents import tensor_bytes
from splitrt._errors import InputError, SplitrtError
from splitrt._job.code import Code, describe_failure
from splitrt._job.settings import TrainSettings
from splitrt._partition.layer import Outcome
from splitrt._training.concatenate import UnjoinableError, concatenate, detached, flatten_positions
from splitrt._types.figures import Figures

#: Above this, `train.metric` is taken batch by batch.
_MOST_OUTPUT_BYTES = 1 << 30
#: The scores may fill this part of the free memory: joining them takes as much again, and so may the function.
_MEMORY_SHARE = 1 / 3


class _Metric:
    """One of the user's metrics: a function of all batches at once, or an object that is updated with each."""

    def __init__(self, found: Any, setting: str) -> None:
        self.setting = setting
        self.is_updated = _is_updated(found)
        self._found = found

    def fresh(self) -> "_Metric":
        """One that has seen nothing, and shares no state with this one."""
        if not self.is_updated:
            return self
        own = self._run(copy.deepcopy, self._found)
        self._run(own.reset)
        return _Metric(own, self.setting)

    def update(self, scores: Any, targets: Any) -> None:
        self._run(self._found.update, scores, targets)

    def compute(self) -> float | None:
        return self._number(self._run(self._found.compute))

    def call(self, scores: Any, targets: Any) -> float | None:
        return self._number(self._run(self._found, scores, targets))

    def _run(self, function: Callable[..., Any], *arguments: Any) -> Any:
        try:
            with torch.no_grad():
                return function(*arguments)
        except (SplitrtError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"{self.setting} fails on the model's output and the targets: {describe_failure(error).rstrip('.')}. "
                f"Set {self.setting} to a function or a torchmetrics metric that suits them."
            ) from error

    def _number(self, value: Any) -> float | None:
        if value is None:
            return None
        try:
            values = torch.as_tensor(value, dtype=torch.float64)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"{self.setting} returned a {type(value).__name__}. Return a number.") from error
        # train.metric may give a value for each sample.
        if values.numel() != 1 and self.setting != "train.metric":
            raise InputError(f"{self.setting} returned {values.numel()} values. Return one number, such as their mean.")
        return _finite(float(values.mean()))


def _is_updated(found: Any) -> bool:
    return all(callable(getattr(found, name, None)) for name in ("update", "compute", "reset"))


def _load(code: Code, reference: str, setting: str) -> _Metric:
    found = code.resolve(reference, setting)
    if inspect.isclass(found) or (not _is_updated(found) and _is_factory(found)):
        try:
            found = found()
        except Exception as error:
            raise InputError(
                f"{setting} = {reference!r} cannot be made without arguments: {describe_failure(error).rstrip('.')}. "
                "Name a function of your own that takes nothing and returns it."
            ) from error
    if not _is_updated(found) and not callable(found):
        raise InputError(
            f"{setting} = {reference!r} gave a {type(found).__name__}. "
            "Name a function of (scores, targets), or a torchmetrics metric."
        )
    return _Metric(found, setting)


def _is_factory(function: Any) -> bool:
    """Whether it can be called with nothing, and is not a wrapper that takes whatever it gets."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return all(one.default is not one.empty or one.kind is one.VAR_KEYWORD for one in parameters)


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


class _Mean:
    """A weighted mean, built up one value at a time."""

    def __init__(self) -> None:
        self._sum = self.weight = 0.0

    def add(self, value: float | None, weight: float) -> None:
        # A batch in which nothing counts has a loss of NaN.
        if value is not None and weight:
            self._sum += value * weight
            self.weight += weight

    def value(self) -> float | None:
        return _finite(self._sum / self.weight) if self.weight else None


class _BatchScores(NamedTuple):
    scores: Any
    targets: Any
    size: int


def _joined(kept: list[_BatchScores]) -> tuple[Any, Any]:
    scores, targets, sizes = zip(*kept, strict=True)
    return concatenate(scores, sizes), concatenate(targets, sizes)


class _NamedFigures:
    """The job's `train.metrics`. Scores are kept only if one of them is a function."""

    def __init__(self, metrics: dict[str, _Metric], warnings: list[str]) -> None:
        self._metrics = {name: metric.fresh() for name, metric in metrics.items()}
        self._functions = ", ".join(metric.setting for metric in metrics.values() if not metric.is_updated)
        self._warnings = warnings
        self._kept: list[_BatchScores] = []
        self._room_bytes = psutil.virtual_memory().available * _MEMORY_SHARE if self._functions else 0

    def add(self, scores: Any, targets: Any, size: int) -> None:
        if not self._metrics:
            return
        if scores is None:
            raise InputError(
                "train.metrics needs scores and targets, and this job's step gives only a loss. "
                "Make train.step return (loss, scores, targets)."
            )
        batch = _BatchScores(detached(scores), detached(targets), size)
        for metric in self._metrics.values():
            if metric.is_updated:
                metric.update(batch.scores, batch.targets)
        if not self._functions or self._room_bytes < 0:
            return
        self._kept.append(batch)
        self._room_bytes -= tensor_bytes(batch)
        if self._room_bytes < 0:
            self._kept.clear()
            self._warnings.append(
                f"There is no figure for {self._functions}, as the whole set's scores do not fit in memory. "
                "Use a torchmetrics metric, which needs only one batch at a time."
            )

    def values(self) -> dict[str, float | None]:
        return {
            name: metric.compute() if metric.is_updated else self._call(metric)
            for name, metric in self._metrics.items()
        }

    def _call(self, metric: _Metric) -> float | None:
        # Joined anew for each function, as one may change its arguments in place.
        return metric.call(*self._whole()) if self._kept else None

    def _whole(self) -> tuple[Any, Any]:
        if len(self._kept) == 1:
            return detached(self._kept[0][:2])
        try:
            try:
                return _joined(self._kept)
            except UnjoinableError:
                return flatten_positions([one.scores for one in self._kept], [one.targets for one in self._kept])
        except UnjoinableError as error:
            raise InputError(
                f"{self._functions} needs the whole set's scores and targets at once, but {error}. "
                "Return them from train.step in one shape, or use a torchmetrics metric."
            ) from None


class _MainFigure:
    """The job's `train.metric`: of the whole set where that can be had, and else the mean of the batches."""

    def __init__(self, metric: _Metric, warnings: list[str]) -> None:
        self._metric = metric.fresh()
        self._warnings = warnings
        self._kept: list[_BatchScores] = []
        self._kept_bytes = 0
        self._of_batches: _Mean | None = None

    def add(self, output: Any, targets: Any, size: int) -> None:
        if output is None:
            raise InputError(
                "train.metric needs the model's output and the targets, and this job's step gives only a loss. "
                "Make train.step return (loss, scores, targets)."
            )
        batch = _BatchScores(detached(output), detached(targets), size)
        if self._metric.is_updated:
            self._metric.update(batch.scores, batch.targets)
        elif self._of_batches is not None:
            self._of_batches.add(self._metric.call(batch.scores, batch.targets), size)
        else:
            self._kept.append(batch)
            self._kept_bytes += tensor_bytes(batch)
            if self._kept_bytes > _MOST_OUTPUT_BYTES:
                self._go_by_batches("the outputs would take more than 1 GiB")

    def value(self) -> float | None:
        if self._metric.is_updated:
            return self._metric.compute()
        if self._of_batches is not None:
            return self._of_batches.value()
        try:
            return self._metric.call(*_joined(self._kept))
        except UnjoinableError as error:
            return self._go_by_batches(f"the outputs cannot be joined: {error}").value()
        except InputError:
            # If it fails on single batches too, that is the error to show.
            return self._go_by_batches("it fails on the joined outputs").value()

    def _go_by_batches(self, reason: str) -> _Mean:
        mean = self._of_batches = _Mean()
        for batch in self._kept:
            mean.add(self._metric.call(batch.scores, batch.targets), batch.size)
        self._kept.clear()
        self._warnings.append(
            f"train.metric is a mean of the batches' figures, not the whole set's figure, because {reason}. "
            "A torchmetrics metric covers the whole set one batch at a time."
        )
        return mean


class Tally:
    """One evaluation: it takes each batch's results, and gives the figures of all the samples."""

    def __init__(self, main: _Metric | None, named: dict[str, _Metric]) -> None:
        #: Sentences on figures that are not those of the whole set. Complete once `figures` has been called.
        self.warnings: list[str] = []
        self._main = _MainFigure(main, self.warnings) if main else None
        self._named = _NamedFigures(named, self.warnings)
        self._loss = _Mean()
        self._samples = self._right = self._labels = 0

    def add(
        self,
        loss: float,
        size: int,
        scores: Any,
        targets: Any,
        output: Any = None,
        counted: tuple[int, int] | None = None,
        per_label: bool = False,
    ) -> None:
        """Count a batch of `size` samples.

        `counted` is (labels predicted right, labels that count). With `per_label`, the loss is a mean over those
        labels and not over samples. `train.metric` gets `output`, or the scores if there is none.
        """
        self._samples += size
        self._loss.add(loss, int(counted[1]) if per_label and counted is not None else size)
        if counted is not None:
            self._right += int(counted[0])
            self._labels += int(counted[1])
        if self._main:
            self._main.add(scores if output is None else output, targets, size)
        self._named.add(scores, targets, size)

    def add_outcome(self, outcome: Outcome, size: int) -> None:
        self.add(
            outcome.loss.item(),
            size,
            outcome.scores,
            outcome.targets,
            outcome.output,
            outcome.counted,
            outcome.per_label,
        )

    @property
    def loss_weight(self) -> float:
        """What the loss is a mean over, for joining it with that of other samples."""
        return self._loss.weight

    @property
    def labels(self) -> int:
        """What the accuracy is a share of. It is 0 for a `train.metric`, whose figures cannot be joined."""
        return 0 if self._main else self._labels

    def figures(self) -> Figures:
        if not self._samples:
            return Figures(samples=0, loss=None, accuracy=None)
        accuracy = self._right / self._labels if self._labels else None
        return Figures(
            samples=self._samples,
            loss=self._loss.value(),
            accuracy=self._main.value() if self._main else accuracy,
            metrics=self._named.values(),
        )


class Metrics:
    """The figures that a job asks for, loaded once. Each evaluation takes a fresh `tally`."""

    def __init__(self, train: TrainSettings, code: Code) -> None:
        self._main = None if train.metric is None else _load(code, train.metric, "train.metric")
        self._named = {
            name: _load(code, reference, f"train.metrics.{name}") for name, reference in train.metrics.items()
        }

    def tally(self) -> Tally:
        return Tally(self._main, self._named)
