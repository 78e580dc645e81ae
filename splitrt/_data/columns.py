"""One meaning for each of the model's inputs: all CSV files of a run must have the same features in the same order."""

import json
from typing import Any

from torch.utils.data import ConcatDataset, Subset

from splitrt._data.formats.csv import CsvDataset
from splitrt._data.loader import Sampled
from splitrt._errors import InputError
from splitrt._words import some

#: A message spells out a list of features up to this length.
_MOST_SHOWN = 30


def columns_of(dataset: Any) -> list[str] | None:
    """The names of its features, if it comes from CSV files."""
    if isinstance(dataset, Subset | Sampled):
        return columns_of(dataset.dataset)
    if isinstance(dataset, ConcatDataset):
        columns = Columns()
        for number, part in enumerate(dataset.datasets, 1):
            columns.require(columns_of(part), f"part {number} of the ConcatDataset")
        return columns.names
    return dataset.columns if isinstance(dataset, CsvDataset) else None


class Columns:
    """Holds data to the features of the first that named any."""

    def __init__(self, names: list[str] | None = None, owner: str = "") -> None:
        self.names, self._owner = names, owner

    def require(self, names: list[str] | None, owner: str) -> None:
        if objection := self.objection(names, owner):
            raise InputError(objection)

    def objection(self, names: list[str] | None, owner: str) -> str | None:
        if not self.names:
            self.names, self._owner = names, owner
        if not names or not self.names or names == self.names:
            return None
        extra, lacking = sorted({*names} - {*self.names}), sorted({*self.names} - {*names})
        found = [f"{verb} {some([*map(repr, each)])}" for verb, each in (("has", extra), ("lacks", lacking)) if each]
        common = [name for name in self.names if name in names] if len(self.names) <= _MOST_SHOWN else []
        listed = f" = {json.dumps(common, ensure_ascii=False)}" if common else ""
        return (
            f"the columns of {owner} differ from those of {self._owner}: it "
            f"{' and '.join(found) or 'has them in another order'}. Give all files the same columns, or start a run "
            f"with data.args.features{listed} in place of any data.args.ignore."
        )
