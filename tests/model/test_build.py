import socket

import psutil
import pytest
import safetensors.torch
import torch

from splitrt._errors import InputError
from splitrt._job.settings import ModelSettings
from splitrt._model.building.build import build_hollow
from splitrt._model.building.stamp import Stamp, stamped
from splitrt._model.parts.skeleton import Skeleton
from tests.model.support import CODE, SQUARES, cut, images, vectors, whole_model


def test_the_coordinator_builds_what_plain_pytorch_builds_from_the_seed():
    whole = whole_model("flat")
    torch.manual_seed(0)
    torch.testing.assert_close(whole.state(), dict(CODE.resolve("nets.py:flat", "model.build")().state_dict()))


def test_a_device_builds_a_model_of_four_gigabytes_in_next_to_no_memory(monkeypatch):
    peaks, register = [], torch.nn.Linear.reset_parameters

    def reset_parameters(layer):
        register(layer)
        peaks.append(psutil.Process().memory_info().rss)

    monkeypatch.setattr(torch.nn.Linear, "reset_parameters", reset_parameters)
    before = psutil.Process().memory_info().rss
    module = build_hollow(ModelSettings(build="nets.py:enormous"), CODE, [])
    assert max(peaks) - before < 200e6
    assert sum(parameter.numel() for parameter in module.parameters()) > 2**30


@pytest.mark.parametrize(
    ("build", "args"),
    [
        ("torchvision:squeezenet1_1", {"weights": "DEFAULT"}),
        ("timm:resnet10t.c3_in1k", {"pretrained": True, "checkpoint_path": "absent.pt"}),
        ("nets.py:from_checkpoint", {"path": "absent.pt"}),
        ("nets.py:from_trimmed_checkpoint", {"path": "absent.pt"}),
    ],
)
def test_a_device_neither_downloads_nor_opens_weights(build, args, monkeypatch, tmp_path):
    monkeypatch.setenv("TORCH_HOME", str(tmp_path))
    for name in ("getaddrinfo", "create_connection"):
        monkeypatch.setattr(socket, name, lambda *args, **kwargs: pytest.fail("it went online"))
    module = build_hollow(ModelSettings(build=build, args=args, weights="absent.pt"), CODE, [])
    assert {parameter.device.type for parameter in module.parameters()} == {"meta"}
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("build", "args", "message"),
    [
        ("torchvision:resnet81", {}, "Did you mean resnet"),
        ("timm:local-dir:/some/folder", {}, "timm's own name"),
        ("nets.py:flat", {"widht": 3}, "widht.*model.args"),
        ("nets.py:Scores", {"logits": 1}, "returned a Scores"),
    ],
)
def test_a_wrong_build_is_explained(build, args, message):
    with pytest.raises(InputError, match=message):
        build_hollow(ModelSettings(build=build, args=args), CODE, [])


def test_a_device_that_builds_another_model_is_refused():
    _, skeleton = cut("flat", images)
    with pytest.raises(InputError, match="another model here"):
        Skeleton(ModelSettings(build="nets.py:flat", args={"width": 5}), CODE, SQUARES, skeleton.outline)


def test_tied_weights_appear_once_in_the_state_and_under_every_name_when_saved(tmp_path):
    whole, _ = cut("Tied", vectors)
    assert "c.weight" not in whole.state()
    (tmp_path / "model.safetensors").write_bytes(b"".join(stamped(whole.export(whole.state()), Stamp(round=1))))
    whole.module.load_state_dict(safetensors.torch.load_file(tmp_path / "model.safetensors"), strict=True)


@pytest.mark.parametrize(
    "save",
    [
        safetensors.torch.save_file,
        torch.save,
        lambda state, path: torch.save({"epoch": 3, "state_dict": {f"module.{k}": v for k, v in state.items()}}, path),
        lambda state, path: torch.save(state, path, _use_new_zipfile_serialization=False),
    ],
)
@pytest.mark.parametrize("name", ["start.pt", "start.safetensors"])
def test_weights_are_read_however_they_were_saved_and_named(save, name, tmp_path):
    state = {key: tensor + 1 for key, tensor in whole_model("Tied").state().items()}
    save(state, tmp_path / name)
    torch.testing.assert_close(whole_model("Tied", tmp_path, weights=name).state(), state)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: None, "cannot read"),
        (lambda path: path.write_bytes(b""), "damaged"),
        (lambda path: path.write_text("version https://git-lfs"), "damaged"),
        (lambda path: torch.save(torch.nn.Linear(1, 1), path), "more than tensors"),
        (lambda path: torch.save([1], path), "no state_dict"),
        (lambda path: torch.save({"a.weight": torch.ones(6, 6)}, path), "lacks a.bias"),
        (lambda path: torch.save(whole_model("Three").state() | {"d.bias": torch.ones(9)}, path), r"d.bias is \[9\]"),
    ],
)
def test_unfit_weights_are_explained(write, message, tmp_path):
    write(tmp_path / "start.pt")
    with pytest.raises(InputError, match=message):
        whole_model("Three", tmp_path, weights="start.pt")


@pytest.mark.parametrize(("freeze", "message"), [(["a.wieght"], "Did you mean a.weight"), (["*"], "no parameter to")])
def test_a_wrong_freeze_is_explained(freeze, message):
    with pytest.raises(InputError, match=message):
        whole_model("Three", freeze=freeze)
