import re
import sys

import pytest
import torch

from splitrt import data
from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.load import DEMO_JOB

BUILD = "def build():\n    return 'built'\n"
# Leaves a mark when it is executed.
MARKED = "open(__file__ + '.ran', 'a').write('x')\n" + BUILD


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "code").mkdir()
    return tmp_path / "code"


def write(file, text):
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(text)


@pytest.mark.parametrize("source", ["net.py", "./net.py", "net", "lib/my net.py", "lib.deep", "code.py"])
def test_a_device_loads_files_and_modules_in_its_folder(folder, source):
    for name in ("net.py", "lib/my net.py", "lib/deep.py", "code.py"):
        write(folder / name, BUILD)
    assert Code(folder).resolve(f"{source}:build", "model.build")() == "built"


def test_a_file_imports_its_siblings_and_each_runs_once(folder):
    write(folder / "net.py", MARKED)
    write(folder / "data.py", "from net import build as load")
    assert Code(folder).resolve("data.py:load", "data.load") is Code(folder).resolve("net.py:build", "model.build")
    assert (folder / "net.py.ran").read_text() == "x"


def test_two_jobs_in_one_process_keep_their_own_files(folder):
    for name in ("one", "two"):
        write(folder / name / "common.py", f"NAME = {name!r}")
        write(folder / name / "net.py", "import common\nclass Net:\n    name = common.NAME")
    names = [Code(folder / name).resolve("net.py:Net", "model.build").name for name in ("one", "two", "one")]
    assert names == ["one", "two", "one"]


def test_a_users_file_does_not_shadow_the_standard_library(folder, monkeypatch):
    monkeypatch.delitem(sys.modules, "colorsys", raising=False)
    write(folder / "colorsys.py", BUILD)
    assert Code(folder).resolve("colorsys.py:build", "model.build")() == "built"
    assert hasattr(__import__("colorsys"), "rgb_to_hsv")


@pytest.mark.parametrize(
    "source",
    [
        "../elsewhere/outsider.py",
        "{elsewhere}/outsider.py",
        "link.py",
        "link",
        "linked/outsider.py",
        "linked.outsider",
        "outsider",
        "outer.inner",
        "venv/lib/site-packages/installed.py",
        ".hidden/tool.py",
    ],
)
def test_a_device_runs_nothing_from_outside_its_folder(folder, source):
    elsewhere = folder.parent / "elsewhere"
    for name in ("outsider.py", "outer/__init__.py", "outer/inner.py"):
        write(elsewhere / name, MARKED)
    for name in ("venv/lib/site-packages/installed.py", ".hidden/tool.py", "outer/inner.py"):
        write(folder / name, MARKED)
    (folder / "link.py").symlink_to(elsewhere / "outsider.py")
    (folder / "linked").symlink_to(elsewhere)
    sys.path.append(str(elsewhere))
    with pytest.raises(InputError, match="--code folder"):
        Code(folder).resolve(f"{source.format(elsewhere=elsewhere)}:build", "model.build")
    assert not list(folder.parent.rglob("*.ran"))


@pytest.mark.parametrize("name", ["os.getcwd", "getcwd", "bound", "Path", "HERE.exists", "load", "own.__call__", "npz"])
def test_a_device_refuses_what_a_file_only_imports(folder, name):
    imports = "import functools, os\nfrom os import getcwd\nfrom pathlib import Path\nfrom torch import load\n"
    rest = "from splitrt.data import npz\nbound = functools.partial(getcwd)\nHERE = Path()\ndef own(): pass"
    write(folder / "net.py", imports + rest)
    with pytest.raises(InputError, match="not defined in this device's --code folder"):
        Code(folder).resolve(f"net.py:{name}", "model.build")
    assert callable(Code(folder, trusted=True).resolve(f"net.py:{name}", "model.build"))


@pytest.mark.parametrize("name", ["Linear", "decorated", "bound", "Own", "Own.make", "instance"])
def test_a_device_takes_the_usual_ways_to_define_a_function(folder, name):
    text = """
import functools, torch
from torch.nn import Linear
@torch.no_grad()
def decorated(width=1): pass
bound = functools.partial(decorated, width=2)
class Own(torch.nn.Module):
    @classmethod
    def make(cls): pass
instance = Own()
"""
    write(folder / "net.py", text)
    assert callable(Code(folder).resolve(f"net.py:{name}", "model.build"))


def test_a_device_without_a_folder_has_readers_and_losses_for_their_own_settings_only():
    code = Code(None)
    assert code.resolve("splitrt.data:cifar10", "data.load") is data.cifar10
    assert code.resolve("torch.nn.functional:mse_loss", "train.loss") is torch.nn.functional.mse_loss
    assert code.resolve("torch.nn:MSELoss", "train.loss") is torch.nn.MSELoss
    for reference, setting in [
        ("splitrt.data:npz", "model.build"),
        ("splitrt.data:Path", "data.load"),
        ("splitrt.data:formats.idx.read", "data.load"),
        ("torch.nn.functional:torch.load", "train.loss"),
        ("os:getcwd", "model.build"),
        ("net.py:build", "model.build"),
    ]:
        with pytest.raises(InputError, match="--code"):
            code.resolve(reference, setting)


@pytest.mark.system
def test_a_device_takes_torchvisions_builders_but_not_its_other_functions(folder):
    write(folder / "net.py", "from torchvision.models import resnet18 as build")
    assert Code(folder).resolve("net.py:build", "model.build").__name__ == "resnet18"
    with pytest.raises(InputError, match="--code"):
        Code(folder).resolve("torchvision.models:get_weight", "model.build")


def test_allowing_a_package_allows_only_what_it_defines():
    code = Code(None, packages=["json"])
    assert code.resolve("json.decoder:JSONDecoder", "model.build").__name__ == "JSONDecoder"
    for reference in ("json:codecs.encode", "jsonschema:validate", "json.__main__:main"):
        with pytest.raises(InputError, match="--allow"):
            code.resolve(reference, "model.build")


def test_splitrt_itself_is_not_a_users_code_but_the_demo_is(monkeypatch):
    # The checkout must not stay a job's folder, or the next job would have these tests forgotten as its code.
    monkeypatch.setattr("splitrt._job.modules._folders", set())
    monkeypatch.setattr("splitrt._job.modules._added_to_path", set())
    monkeypatch.setattr("sys.path", list(sys.path))
    with pytest.raises(InputError, match="outside"):
        Code(DEMO_JOB.parents[2]).resolve("splitrt/_files.py:read_text", "model.build")
    assert isinstance(Code(DEMO_JOB.parent).resolve("net.py:build", "model.build")(), torch.nn.Sequential)


def test_trusted_code_may_lie_anywhere(folder):
    write(folder.parent / "above.py", BUILD)
    assert Code(folder, trusted=True).resolve("../above.py:build", "model.build")() == "built"


@pytest.mark.parametrize(
    ("text", "reference", "message"),
    [
        (BUILD, "net.py:biuld", "net.py has no biuld. Did you mean build?"),
        (BUILD, "nett.py:build", "Did you mean net.py?"),
        (BUILD, "net.py", "file.py:function"),
        ("build = 3", "net.py:build", "Name a function or a class"),
        ("\n1 / 0", "net.py:build", "ZeroDivisionError: division by zero (net.py, line 2)"),
        ("def build(:", "net.py:build", "(net.py, line 1)"),
        ("raise SystemExit(2)", "net.py:build", "SystemExit"),
        ("import not_installed", "net.py:build", "'not_installed' (net.py, line 1). Install it"),
    ],
)
def test_a_mistake_names_the_setting_and_the_cause(folder, text, reference, message):
    write(folder / "net.py", text)
    with pytest.raises(InputError, match=f"model.build = .*{re.escape(message)}"):
        Code(folder).resolve(reference, "model.build")
