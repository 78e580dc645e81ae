"""Keeping the class numbers and the columns that the weights in `model.weights` were trained with."""

import json
from pathlib import Path

from torch import nn

from splitrt._errors import InputError
from splitrt._job.settings import Job
from splitrt._model.building.stamp import read_stamp
from splitrt._runs.checkpoints import saved_classes


class WarmStart:
    """The classes and columns of the weights that a run starts from. Only weights that a run wrote have any."""

    def __init__(self, job: Job, module: nn.Module) -> None:
        file = job.folder / Path(job.model.weights).expanduser() if job.model.weights else None
        stamp = read_stamp(file) if file else None
        self._known, self._columns = (file and saved_classes(file)) or [], (stamp and stamp.columns) or []
        *_, last = module.parameters()
        self._head_is_full = last.shape[:1] == (len(self._known),)

    def check(self, classes: list[str]) -> None:
        """Refuse a `data.classes` that gives a class of the weights another number."""
        numbers = {name: number for number, name in enumerate(self._known)}
        for number, name in enumerate(classes):
            if numbers.get(name, number) != number:
                raise InputError(
                    f"data.classes has {name!r} as class {number}, but model.weights was trained with it as class "
                    f"{numbers[name]}. Keep the order of the weights and add new classes after them, or remove "
                    "data.classes."
                )

    def check_columns(self, columns: list[str]) -> None:
        """Refuse a feature that has moved to another input. One with a new name may take any over."""
        places = {name: place for place, name in enumerate(self._columns)}
        for place, name in enumerate(columns):
            if places.get(name, place) != place:
                raise InputError(
                    f"The data has the column {name!r} as feature {place + 1}, but model.weights was trained with it "
                    f"as feature {places[name] + 1}. Keep the order of the weights, with data.args.features = "
                    f"{json.dumps(self._columns, ensure_ascii=False)} in place of any data.args.ignore."
                )

    def extended(self, classes: list[str]) -> list[str]:
        """Where these are the weights' first classes, the outputs of the weights' others are not free for new ones."""
        return list(self._known) if self._known[: len(classes)] == classes else classes

    def numbered(self, found: list[str]) -> list[str]:
        """The run's classes, from those of its data: the weights' own come first."""
        known = set(self._known)
        if self._head_is_full and known.isdisjoint(found):  # Another task, which takes the same outputs over.
            return found
        return [*self._known, *(name for name in found if name not in known)]
