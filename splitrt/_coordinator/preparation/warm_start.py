"""Keeping the class numbers that the weights in `model.weights` were trained with."""

from pathlib import Path

from torch import nn

from splitrt._errors import InputError
from splitrt._job.settings import Job
from splitrt._runs.checkpoints import saved_classes


class WarmStart:
    """The classes of the weights that a run starts from. Only weights that a run wrote have any."""

    def __init__(self, job: Job, module: nn.Module) -> None:
        weights = job.model.weights
        self._known = (weights and saved_classes(job.folder / Path(weights).expanduser())) or []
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

    def extended(self, classes: list[str]) -> list[str]:
        """Where these are the weights' first classes, the outputs of the weights' others are not free for new ones."""
        return list(self._known) if self._known[: len(classes)] == classes else classes

    def numbered(self, found: list[str]) -> list[str]:
        """The run's classes, from those of its data: the weights' own come first."""
        known = set(self._known)
        if self._head_is_full and known.isdisjoint(found):  # Another task, which takes the same outputs over.
            return found
        return [*self._known, *(name for name in found if name not in known)]
