"""Dividing one dataset among the clients of an experiment. Each client works out its own share from the seed."""

from typing import Any

import numpy as np
from torch.utils.data import Subset

from splitrt._data.view import View
from splitrt._errors import InputError
from splitrt._job.code import describe_failure
from splitrt._job.settings import DataSettings


class Share(Subset[Any]):
    """Share `index` of `count` under `data.partition`."""

    def __init__(self, whole: Any, data: DataSettings, index: int, count: int, seed: int, owner: str) -> None:
        super().__init__(whole, [])
        self._data, self._place, self._owner = data, (index, count, seed), owner
        self._dealt = 0
        self.recount()

    def recount(self) -> bool:
        """Whether the whole has another length than before. It is then dealt anew."""
        whole: Any = self.dataset
        if len(whole) == self._dealt:
            return False
        self._dealt = len(whole)
        if self._data.partition == "iid":
            self.indices = iid_share(self._dealt, *self._place)
            return True
        try:
            self.indices = dirichlet_share(whole, self._data.alpha, *self._place)
        except Exception as error:
            raise InputError(f"{self._owner}: {describe_failure(error)}") from error
        return True


def generator(seed: int) -> np.random.RandomState:
    """Unlike NumPy's newer generators, this one gives the same numbers in every version, so on every device."""
    return np.random.RandomState([seed >> shift & 0xFFFFFFFF for shift in (0, 32)])


def iid_share(samples: int, index: int, count: int, seed: int) -> list[int]:
    return sorted(np.array_split(generator(seed).permutation(samples), count)[index].tolist())


def dirichlet_share(dataset: Any, alpha: float, index: int, count: int, seed: int) -> list[int]:
    """Each class is divided in proportions drawn from Dirichlet(alpha): the smaller alpha, the more uneven."""
    labels = _labels(dataset)
    random = generator(seed)
    share: list[int] = []
    for label in np.unique(labels):
        rows = random.permutation(np.flatnonzero(labels == label))
        # Gamma(alpha) is Gamma(alpha + 1) * U^(1/alpha). In logarithms it does not underflow for a tiny alpha.
        logs = np.log(random.gamma(alpha + 1, size=count)) + np.log1p(-random.random_sample(count)) / alpha
        weights = np.exp(logs - logs.max())
        ends = np.rint(np.cumsum(weights) / weights.sum() * len(rows)).astype(int)
        share += np.split(rows, ends[:-1])[index].tolist()
    return sorted(share)


def _labels(dataset: Any) -> np.ndarray:
    targets = [target.tolist() if hasattr(target, "tolist") else target for target in View(dataset).targets()]
    if not all(
        isinstance(target, int | str) or (isinstance(target, float) and target.is_integer()) for target in targets
    ):
        raise InputError('data.partition = "dirichlet" needs one class number as each target. Use "iid" for this data.')
    return np.array(targets)
