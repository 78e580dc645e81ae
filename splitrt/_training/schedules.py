"""The user's scheduler, run on a stand-in for their optimizer. What it sets there, each part's optimizer gets."""

import contextlib
import functools
import os
import tempfile
import warnings
import weakref
from array import array
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

from torch.optim import Optimizer, lr_scheduler

from splitrt._errors import InputError, SplitrtError
from splitrt._job.code import Code, describe_failure
from splitrt._job.settings import TrainSettings
from splitrt._schema import call_with_args
from splitrt._training.optimizers import stand_in_optimizer, torch_class
from splitrt._types.rates import Curve, Rates

Every = Literal["step", "round"]
#: A group, one of its options, and a place in that option if it has several numbers.
_Place = tuple[int, str, int | None]
_MOST_HELD_BYTES = 1 << 20


class ScheduleSource(NamedTuple):
    """Where a run's schedulers come from."""

    #: For messages.
    name: str
    #: Given an optimizer, and the number of steps that a client takes in the whole run.
    make: Callable[[Optimizer, int], Sequence[Any]]
    #: None leaves it to the kind of scheduler.
    every: Every | None = None
    #: So many steps or rounds make one step of the schedulers.
    frequency: int = 1
    #: Whether `make` uses the number of steps.
    reads_length: bool = False


def named_schedule(train: TrainSettings, code: Code) -> ScheduleSource | None:
    """`train.schedule`."""
    if train.schedule is None:
        return None
    if isinstance(train.schedule, str):
        name, make = f"train.schedule = {train.schedule!r}", code.resolve(train.schedule, "train.schedule")
    else:
        name, make = "train.schedule", functools.partial(_from_table, train.schedule, "train.schedule")
    return ScheduleSource(name, lambda optimizer, _: [make(optimizer)])


def _from_table(table: dict[str, Any], setting: str, optimizer: Optimizer) -> Any:
    kind, args = torch_class(table, lr_scheduler, lr_scheduler.LRScheduler, setting)
    if kind in (lr_scheduler.LambdaLR, lr_scheduler.MultiplicativeLR):
        raise InputError(
            f'{setting}: {kind.__name__} takes a function, which a table cannot hold. Set train.schedule = "file.py:'
            'function", a function of the optimizer that returns the scheduler.'
        )
    inner = args.pop("schedulers", None)
    if inner is None:
        return call_with_args(functools.partial(kind, optimizer), args)
    if not isinstance(inner, tuple) or not all(isinstance(each, dict) for each in inner):
        raise InputError(f'{setting}.schedulers must be a list of tables, such as [{{ name = "LinearLR" }}].')
    made = [_from_table(each, f"{setting}.schedulers[{index}]", optimizer) for index, each in enumerate(inner)]
    if kind is lr_scheduler.ChainedScheduler:
        return kind(made)
    return kind(optimizer, made, **args)


class _Column:
    """One option's value at each step. A client that joins late begins at the first, so a long run's go to disk."""

    def __init__(self, unmoved: float, rows: int) -> None:
        """It has been `unmoved` for so many `rows`."""
        self._file = tempfile.SpooledTemporaryFile(_MOST_HELD_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._file.write(array("d", [unmoved]) * rows)

    def append(self, value: float) -> None:
        self._file.seek(0, os.SEEK_END)
        self._file.write(array("d", [value]))

    def read(self, first: int, count: int) -> list[float]:
        values = array("d")
        self._file.seek(first * values.itemsize)
        values.frombytes(self._file.read(count * values.itemsize))
        return values.tolist()


class RateTable:
    """The optimizer's options after each step of a schedule, worked out as far as they are asked for."""

    def __init__(self, source: ScheduleSource, train: TrainSettings, run_steps: int) -> None:
        self._source, self._optimizer = source, stand_in_optimizer(train)
        #: The options as devices make their optimizers. Only those that the schedule moves get a column.
        self._unmoved = dict(_numbers(self._optimizer))
        self._columns: dict[_Place, _Column] = {}
        self._rows = 0
        with self._explained("cannot make its scheduler"):
            self._schedulers = source.make(self._optimizer, run_steps)
        for scheduler in self._schedulers:
            owner = getattr(scheduler, "optimizer", None)
            if (
                not hasattr(scheduler, "step")
                or getattr(owner, "param_groups", None) is not self._optimizer.param_groups
            ):
                raise InputError(
                    f"{source.name} gave a {type(scheduler).__name__}. Return a scheduler of the job's optimizer."
                )
        self._note_row()
        self.plateaus = [each for each in self._schedulers if isinstance(each, lr_scheduler.ReduceLROnPlateau)]
        cycles = (lr_scheduler.OneCycleLR, lr_scheduler.CyclicLR)
        #: It is of a kind that is made to be stepped with the optimizer.
        self.is_cyclic = any(isinstance(each, cycles) for each in _with_inner(self._schedulers))
        ends = [each.total_steps for each in self._schedulers if isinstance(each, lr_scheduler.OneCycleLR)]
        #: How many rows it has, if it says so itself.
        self.length: int | None = min(ends) * source.frequency if ends else None

    def step(self, figure: Callable[[str], float | None] | None = None) -> None:
        """`figure` gives what a plateau of that mode is to follow."""
        with self._explained(f"fails at its step {self._rows:,}"):
            for scheduler in self._schedulers if self._rows % self._source.frequency == 0 else ():
                if scheduler not in self.plateaus:
                    scheduler.step()
                elif figure and (value := figure(scheduler.mode)) is not None:
                    scheduler.step(value)
        self._note_row()

    def forget_figures(self) -> None:
        """The figures to come cannot be compared with those so far."""
        for scheduler in self.plateaus:
            scheduler.best, scheduler.num_bad_epochs = scheduler.mode_worse, 0

    def rescale_best(self, before: Callable[[str], float | None], now: Callable[[str], float | None]) -> None:
        """The test set has changed, and these are one model's figures on the old one and on the new."""
        for scheduler in self.plateaus:
            old, new = before(scheduler.mode), now(scheduler.mode)
            if new is not None:
                scheduler.best = scheduler.best * new / old if old and old * new > 0 else new

    def rates(self, first: int, count: int) -> Rates:
        """Those of `count` steps, after `first` steps of the schedule."""
        while self._rows < first + count:
            self.step()
        return [Curve(*place, column.read(first, count)) for place, column in self._columns.items()]

    def _note_row(self) -> None:
        groups = self._optimizer.param_groups
        for place, unmoved in self._unmoved.items():
            group, option, item = place
            if group >= len(groups):
                break
            value = groups[group][option] if item is None else groups[group][option][item]
            if place not in self._columns and value != unmoved:
                self._columns[place] = _Column(unmoved, self._rows)
            if place in self._columns:
                self._columns[place].append(value)
        self._rows += 1

    @contextlib.contextmanager
    def _explained(self, mishap: str) -> Iterator[None]:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # The schedule cannot see the optimizer's step.
                yield
        except SplitrtError:
            raise
        except Exception as error:
            raise InputError(
                f"{self._source.name} {mishap}: {describe_failure(error).rstrip('.')}. "
                "Correct it, or check train.schedule_every."
            ) from error


def _numbers(optimizer: Optimizer) -> Iterator[tuple[_Place, float]]:
    for index, group in enumerate(optimizer.param_groups):
        for option in optimizer.defaults:
            items = enumerate(group[option]) if isinstance(group[option], tuple) else [(None, group[option])]
            yield from (((index, option, item), value) for item, value in items if type(value) in (int, float))


def _with_inner(schedulers: Sequence[Any]) -> Iterator[Any]:
    for scheduler in schedulers:
        yield scheduler
        yield from _with_inner(getattr(scheduler, "_schedulers", ()))
