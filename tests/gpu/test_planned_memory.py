"""Settings that take more memory are counted in the plan."""

from pathlib import Path

import pytest
import torch

from splitrt._job.code import Code
from splitrt._job.settings import ModelSettings, TrainSettings
from splitrt._model.batch.describe import describe
from splitrt._model.whole import WholeModel
from splitrt._profiling.memory import layer_memory
from splitrt._training.objective import Objective

#: Of the layer `Linear(96, 16)`, at a batch size of 2.
WEIGHT_BYTES, SAVED_BYTES = 4 * (96 * 16 + 16), 4 * 2 * 96


@pytest.mark.parametrize(
    ("changes", "more_bytes"),
    [
        ({"optimizer": {"name": "AdamW", "foreach": True}}, WEIGHT_BYTES),
        ({"proximal_mu": 0.1}, WEIGHT_BYTES),
        ({"accumulate": 2}, SAVED_BYTES),
    ],
)
def test_foreach_fedprox_and_accumulation_add_to_a_layers_memory(changes, more_bytes):
    code, batch = Code(None, trusted=True), (torch.randn(2, 1, 8, 8), torch.tensor([0, 2]))
    whole = WholeModel(ModelSettings(build="tests.live.tiny:build"), code, Path(), 0)
    whole.cut(Objective(TrainSettings(batch_size=2), code), describe(batch, 2))
    plain = {"optimizer": {"name": "AdamW"}}
    before, after = (layer_memory(whole.skeleton, TrainSettings(**each))[9] for each in (plain, plain | changes))
    assert after.memory_bytes - before.memory_bytes == more_bytes
