"""The figures of a whole set of samples, which are not the mean of its batches' figures."""

import copy
import inspect
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from splitrt._data.contents import tensor_bytes
from splitrt._errors import InputError
from splitrt._hardware.device import available_bytes
from splitrt._job.code import Code, describe_failure
from splitrt._job.settings import TrainSettings
from splitrt._model.layer import Outcome
from splitrt._training.concatenate import UnjoinableError, concatenate, detached, flatten_positions
from splitrt._tree import map_leaves, tensors
from splitrt._types.figures import Figures

_MAIN = "train.metric"
#: The scores may fill this part of the free memory: joining them takes as much again, and so may the function.
_MEMORY_SHARE = 1 / 3
#: A metric is checked on so many batches, and then on made-up sets of this many samples, or this many bytes.
_CHECKED_BATCHES, _MADE_UP_SAMPLES, _MADE_UP_BYTES = 2, 1024, 32 << 20


class _BatchScores(NamedTuple):
    scores: Any
    targets: Any
    size: int


class _Gatherer:
    """Gathers what some metrics need of each batch. A metric that fails has no figure, and the others go on."""

    def __init__(self, metrics: dict[str, Any]) -> None:
        #: By setting, why there is no figure.
        self.failures: dict[str, str] = {}
        self._functions = {setting: found for setting, found in metrics.items() if not _is_updated(found)}
        self._updated: dict[str, Any] = {}
        for setting, found in metrics.items():
            if _is_updated(found):
                with self._running(setting):
                    self._updated[setting] = copy.deepcopy(found)
                    self._updated[setting].reset()
        self._kept: list[_BatchScores] = []
        self._room_bytes = available_bytes(torch.device("cpu")) * _MEMORY_SHARE if self._functions else 0

    def add(self, scores: Any, targets: Any, size: int) -> None:
        if not (self._functions or self._updated):
            return
        if scores is None:
            reason = "the step gives only a loss. Make train.step return (loss, scores, targets)"
            self._give_up([*self._functions, *self._updated], reason)
            return
        batch = _BatchScores(detached(scores), detached(targets), size)
        for setting, metric in list(self._updated.items()):
            with self._running(setting):
                metric.update(batch.scores, batch.targets)
        if self._functions:
            self._kept.append(batch)
            self._room_bytes -= tensor_bytes(batch)
            if self._room_bytes < 0:
                reason = "the whole set's scores do not fit in memory. A torchmetrics metric needs only one batch's"
                self._give_up(list(self._functions), reason)

    def values(self) -> dict[str, float | None]:
        """By setting, for those that have not failed."""
        values = {}
        for setting, metric in list(self._updated.items()):
            with self._running(setting):
                values[setting] = _number(metric.compute(), setting)
        for setting, function in list(self._functions.items()):
            with self._running(setting):
                # Joined anew for each function, as one may change its arguments in place.
                values[setting] = _number(function(*self._whole(setting, function)), setting)
        return values

    def _whole(self, setting: str, function: Callable[..., Any]) -> tuple[Any, Any]:
        if len(self._kept) == 1:
            return detached(self._kept[0][:2])
        scores, targets, sizes = zip(*self._kept, strict=True)
        try:
            return concatenate(scores, sizes), concatenate(targets, sizes)
        except UnjoinableError:
            if setting == _MAIN and not all(_takes_rows(function, batch) for batch in self._kept):
                raise
            return flatten_positions(scores, targets)

    @contextmanager
    def _running(self, setting: str) -> Iterator[None]:
        try:
            with torch.no_grad():
                yield
        except UnjoinableError as error:
            fix = "Return them from train.step in one shape, or use a torchmetrics metric"
            self._give_up([setting], f"it needs the whole set's scores and targets at once, but {error}. {fix}")
        except InputError as error:
            self._give_up([setting], str(error).rstrip("."))
        except Exception as error:
            self._give_up([setting], f"it raised {describe_failure(error).rstrip('.')}")

    def _give_up(self, settings: Iterable[str], reason: str) -> None:
        for setting in settings:
            self.failures[setting] = reason
            self._functions.pop(setting, None)
            self._updated.pop(setting, None)
        if not self._functions:
            self._kept = []


def _takes_rows(function: Callable[..., Any], batch: _BatchScores) -> bool:
    """Whether a function of the model's output gives the same figure for a row for each token or pixel."""
    as_it_is = _number(function(*detached(batch[:2])), _MAIN)
    with suppress(Exception):
        in_rows = _number(function(*flatten_positions([batch.scores], [batch.targets])), _MAIN)
        return as_it_is == in_rows or math.isclose(as_it_is or math.nan, in_rows or math.nan, rel_tol=1e-4)
    return False


def _number(value: Any, setting: str) -> float | None:
    if value is None:
        return None
    try:
        values = torch.as_tensor(value, dtype=torch.float64)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"it returned a {type(value).__name__}. Return a number.") from error
    # train.metric may give a value for each sample.
    if values.numel() != 1 and setting != _MAIN:
        raise InputError(f"it returned {values.numel()} values. Return one number, such as their mean.")
    return _finite(float(values.mean()))


def _is_updated(found: Any) -> bool:
    return all(callable(getattr(found, name, None)) for name in ("update", "compute", "reset"))


def _load(code: Code, reference: str, setting: str) -> Any:
    found = code.resolve(reference, setting)
    if inspect.isclass(found) or (not _is_updated(found) and _is_factory(found)):
        try:
            found = found()
        except Exception as error:
            raise InputError(
                f"{setting} = {reference!r} cannot be made without arguments: {describe_failure(error).rstrip('.')}. "
                "Name a function of your own that takes nothing and returns it."
            ) from error
    function = found.update if _is_updated(found) else found
    if not callable(function) or not _takes_two(function):
        raise InputError(
            f"{setting} = {reference!r} gave a {type(found).__name__} that cannot be called with two arguments. "
            "Name a function of (scores, targets), or a torchmetrics metric."
        )
    return found


def _takes_two(function: Callable[..., Any]) -> bool:
    with suppress(ValueError):  # Compiled functions do not tell.
        try:
            inspect.signature(function, follow_wrapped=False).bind(None, None)
        except TypeError:
            return False
    return True


def _is_factory(function: Any) -> bool:
    """Whether it can be called with nothing, and is not a wrapper that takes whatever it gets."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    return all(one.default is not one.empty or one.kind is one.VAR_KEYWORD for one in parameters)


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


class Tally:
    """One evaluation: it takes each batch's results, and gives the figures of all the samples."""

    def __init__(self, metrics: dict[str, Any]) -> None:
        self._settings = list(metrics)
        self._main = _Gatherer({setting: found for setting, found in metrics.items() if setting == _MAIN})
        self._named = _Gatherer({setting: found for setting, found in metrics.items() if setting != _MAIN})
        #: What the loss is a mean over, for joining it with that of other samples.
        self.loss_weight = self._loss_sum = 0.0
        self._samples = self._right = self._labels = 0

    def add_outcome(self, outcome: Outcome, size: int) -> None:
        """Count a batch of `size` samples."""
        if outcome.skipped:
            return
        right, labels = outcome.counted or (0, 0)
        self._samples += size
        self._right += right
        self._labels += labels
        # A batch in which no label counts has a loss of NaN.
        if weight := labels if outcome.per_label and outcome.counted else size:
            self._loss_sum += outcome.loss.item() * weight
            self.loss_weight += weight
        self._main.add(outcome.scores if outcome.output is None else outcome.output, outcome.targets, size)
        self._named.add(outcome.scores, outcome.targets, size)

    @property
    def labels(self) -> int:
        """What the accuracy is a share of. It is 0 for a `train.metric`, whose figures cannot be joined."""
        return 0 if _MAIN in self._settings else self._labels

    @property
    def failures(self) -> dict[str, str]:
        """By setting, why a metric has no figure. Complete once `figures` has been called."""
        return self._main.failures | self._named.failures

    @property
    def warnings(self) -> list[str]:
        return [f"There is no figure for {setting}, as {reason}." for setting, reason in self.failures.items()]

    def figures(self) -> Figures:
        if not self._samples:
            return Figures(samples=0, loss=None, accuracy=None)
        values = dict.fromkeys(self._settings) | self._main.values() | self._named.values()
        accuracy = values.pop(_MAIN, self._right / self._labels if self._labels else None)
        named = {setting.removeprefix("train.metrics."): value for setting, value in values.items()}
        loss = _finite(self._loss_sum / self.loss_weight) if self.loss_weight else None
        return Figures(samples=self._samples, loss=loss, accuracy=accuracy, metrics=named)


class Metrics:
    """The figures that a job asks for, loaded once. Each evaluation takes a fresh `tally`."""

    def __init__(self, train: TrainSettings, code: Code) -> None:
        named = {_MAIN: train.metric} | {f"train.metrics.{name}": each for name, each in train.metrics.items()}
        self._metrics = {setting: _load(code, each, setting) for setting, each in named.items() if each is not None}

    def tally(self) -> Tally:
        return Tally(self._metrics)

    def check(self, batches: Iterable[tuple[Outcome, int]]) -> None:
        """Refuse a metric that can never work. `batches` are outcomes with their sizes, and are read only as needed.

        The kind of exception does not tell a fault from a figure that is undefined, such as an AUC of one class. But
        a fault stays whatever the values are: on the first batches, on made-up ones, and on all batches.
        """
        if not self._metrics:
            return
        remaining = (batch for batch in batches if not batch[0].skipped)
        first = list(itertools.islice(remaining, _CHECKED_BATCHES))
        suspects, failures = self._metrics, {}
        for trial in itertools.chain([first], _made_up_sets(first), [itertools.chain(first, remaining)]):
            tally = Tally(suspects)
            for outcome, size in trial:
                tally.add_outcome(outcome, size)
            tally.figures()
            failures = tally.failures
            suspects = {setting: found for setting, found in suspects.items() if setting in failures}
            if not suspects:
                return
        setting = next(iter(suspects))
        raise InputError(
            f"{setting} cannot give a figure for this model's output and targets, as {failures[setting]}. "
            f"Correct {setting}, or remove it."
        )


def _made_up_sets(batches: list[tuple[Outcome, int]]) -> Iterator[Iterator[tuple[Outcome, int]]]:
    """Larger sets in the shapes and types of these batches, in which every class is both present and predicted."""
    outcomes = [outcome for outcome, _ in batches]
    shapes = [each.shape for outcome in outcomes for each in tensors([outcome.scores, outcome.output])]
    classes = {2, *(shape[axis] for shape in shapes[:1] if len(shape) > 1 for axis in (1, -1) if shape[axis])}
    size_bytes = tensor_bytes([[each.output, each.scores] for each in outcomes])
    copies = min(_MADE_UP_SAMPLES // sum(size for _, size in batches), _MADE_UP_BYTES // max(1, size_bytes))
    generator = torch.Generator().manual_seed(0)

    def scores(are_shares: bool, like: Tensor) -> Tensor:
        drawn = torch.randn(like.shape, generator=generator)
        if are_shares:
            drawn = drawn.softmax(1) if like.ndim > 1 and like.shape[1] > 1 else drawn.sigmoid()
        return drawn.to(like.dtype) if like.is_floating_point() else like

    def targets(count: int, like: Tensor) -> Tensor:
        return torch.randint(count, like.shape, generator=generator).to(like.dtype)

    def made_up(are_shares: bool, count: int) -> Iterator[tuple[Outcome, int]]:
        for outcome, size in batches * max(1, copies):
            output, drawn = map_leaves(partial(scores, are_shares), (outcome.output, outcome.scores))
            labels = map_leaves(partial(targets, count), outcome.targets)
            yield outcome._replace(output=output, scores=drawn, targets=labels), size

    for are_shares, count in itertools.product((False, True), sorted(classes)):
        yield made_up(are_shares, count)
