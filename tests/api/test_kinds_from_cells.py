"""Each kind of code that trains exactly from a file does so from a notebook's cell too, as a module and datasets."""

from pathlib import Path

import pytest
import torch

from splitrt._api.pickling import pickle_objects
from splitrt._api.python_job import PythonJob
from splitrt._job import objects
from tests.own_code import kinds
from tests.own_code.harness import InProcess, assert_same_weights
from tests.own_code.test_kinds import EXACT, owners_model

pytestmark = pytest.mark.filterwarnings("ignore")
SETTINGS = {"rounds": 2, "batch_size": 8, "shuffle": False, "optimizer": {"name": "SGD", "lr": 0.1}}


@pytest.mark.sweep
@pytest.mark.parametrize("name", [kind.__name__ for kind in EXACT])
def test_it_gives_the_owners_weights(name, tmp_path, monkeypatch):
    cell = {"__name__": "__main__"}
    exec(Path(kinds.__file__).read_text(), cell)
    kind = cell[name]
    train = SETTINGS | {key: getattr(kind, key, None) for key in ("step", "loss")}
    tables = {
        "data": {"load": {client: kind.load(client) for client in "ab"}, "collate": getattr(kind, "collate", None)},
        "train": train | {"drop_last": hasattr(kind, "drop_last")},
    }
    torch.manual_seed(0)
    model = kind.build if name == "GradientHooks" else kind.build()  # A built module with such hooks is refused.
    given = PythonJob(tables, {"model.build": model, "data.test": kind.test()}, ())
    pickle_objects(given.job, given.objects, tmp_path)
    monkeypatch.setenv(objects.FOLDER_VARIABLE, str(tmp_path))
    monkeypatch.setattr(objects, "_globals", {})
    run = InProcess(given.job)
    assert_same_weights(run.train(), owners_model(getattr(kinds, name)))
    assert run.warnings == []
