"""Whether a model has an output for a class."""

from typing import Any

import torch
from torch import Tensor

from splitrt._data.contents import label_key
from splitrt._model.checks.plain_model import PlainModel
from splitrt._patches.dispatch import OperationLog
from splitrt._tree import unflatten


def lacks_output(plain: PlainModel, batch: Any, label: int) -> bool:
    """Whether the step takes this batch with the label 0 or 1, and not with `label`. So it holds for any loss."""
    key = label_key(batch)
    if key is None or not isinstance(batch[key], Tensor):
        return False

    def takes(number: int) -> bool:
        try:
            with plain.undisturbed(), OperationLog() as log:
                plain.step(unflatten(batch, {key: torch.full_like(batch[key], number)}))
        except Exception:
            return False
        # A binary loss takes any number as its target, and can tell only two classes apart.
        binary = (each.inputs[0] for each in log.operations if each.name.startswith("binary_cross_entropy"))
        return number < 2 or not any(shape.numel() == batch[key].numel() for shape in binary)

    return not takes(label) and (takes(0) or takes(1))
