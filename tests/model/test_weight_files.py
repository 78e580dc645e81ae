"""Finding a model's weights in the files that training scripts save."""

import pytest
import torch
from safetensors.torch import save_file
from torch import nn

from splitrt import InputError
from splitrt._model.building.weight_files import load_state, load_weights

STATE = {"weight": torch.ones(1, 2), "bias": torch.ones(1)}
OPTIMIZER = {"state": {0: {"momentum_buffer": torch.zeros(1, 2)}}, "param_groups": [{"lr": 0.1, "params": [0]}]}


def loaded(content, tmp_path):
    torch.save(content, tmp_path / "start.pt")
    load_weights(model := nn.Linear(2, 1), tmp_path / "start.pt")
    return model.state_dict()


@pytest.mark.parametrize(
    "content",
    [
        {"net": STATE, "epoch": 3, "accuracy": torch.tensor(0.9), "optimizer": OPTIMIZER},
        {"run": {"student": {f"module.{name}": value for name, value in STATE.items()}}},
        {"generator": STATE, "discriminator": {"0.weight": torch.zeros(1)}, "scores": {"top1": torch.tensor(0.9)}},
        {"model": STATE, "model_ema": {name: 2 * value for name, value in STATE.items()}},
        [STATE, OPTIMIZER, 3],
    ],
)
def test_a_checkpoints_one_state_dict_loads_under_any_key(content, tmp_path):
    torch.testing.assert_close(loaded(content, tmp_path), STATE)


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ({"net": STATE, "ema": STATE}, "several state_dicts, under net, ema"),
        ({"epoch": 3}, "no state_dict, only epoch"),
    ],
)
def test_a_refusal_names_the_keys(content, words, tmp_path):
    with pytest.raises(InputError, match=words):
        loaded(content, tmp_path)


class Graph(nn.Linear):
    def __init__(self, edge=1.0, version="new"):
        super().__init__(2, 1)
        self.register_buffer("edges", (edge * torch.eye(2)).to_sparse())
        self.version = version

    def get_extra_state(self):
        return {"version": self.version}

    def set_extra_state(self, state):
        self.version = state["version"]


def test_extra_state_and_sparse_buffers_load_from_torchs_files_and_from_a_runs(tmp_path):
    dense = STATE | {"edges": 3 * torch.eye(2)}
    torch.save(Graph(3.0, "old").state_dict(), tmp_path / "start.pt")
    save_file(dense, tmp_path / "model.safetensors")
    models = [Graph() for _ in range(3)]
    load_weights(models[0], tmp_path / "start.pt")
    load_weights(models[1], tmp_path / "model.safetensors")
    load_state(models[2], dense, strict=True)

    assert [model.version for model in models] == ["old", "new", "new"]
    assert all(model.edges.is_sparse and model.edges.to_dense().equal(dense["edges"]) for model in models)
