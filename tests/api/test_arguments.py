"""From the arguments of `splitrt.run` to a job and its pickled objects, without training."""

import copy
import sys
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn

import splitrt
from splitrt._api.object_digest import digest_of
from splitrt._api.pickling import pickle_objects
from splitrt._api.python_job import PythonJob
from splitrt._job.code import Code, describe_failure
from splitrt._job.load import load_job
from splitrt._job.objects import FOLDER_VARIABLE, Ready, load_object
from splitrt._patches.replacing import source_namespaces
from tests.live import tiny

MODEL = tiny.build()
DATA = {name: tiny.load(name) for name in "abc"}


def test_settings_mean_the_same_in_every_form(job):
    texts = ["train.rounds=5", "train.optimizer.lr=0.5", "plan.cuts=[2, 7]", "clients.a.link=5Mbit", "data.test="]
    dotted = {"train.rounds": np.int64(5), "train.optimizer.lr": np.float32(0.5), "plan.cuts": (2, 7)}
    dotted |= {"clients.a.link": "5Mbit", "data.test": None}
    nested = {"train": {"rounds": 5, "optimizer": {"lr": 0.5}}, "plan": {"cuts": np.array([2, 7])}}
    nested |= {"clients": {"a": {"link": "5Mbit"}}, "data": {"test": None}}
    for settings in (texts, dotted, nested):
        assert PythonJob(job, {}, settings).job == load_job(job, texts)


def test_a_dict_is_a_whole_job_and_is_left_as_it_was():
    tables = {
        "model": {"build": "net.py:build", "weights": Path("start.pt")},
        "data": {"load": "data.py:load"},
        "train": {"optimizer": {"name": torch.optim.Adam, "lr": 0.1}},
        "clients": [{"name": "pi", "count": 2}],
    }
    before = copy.deepcopy(tables)
    job = PythonJob(tables, {}, {"train.optimizer.lr": 0.2, "clients.slowdown": 3}).job
    assert (job.folder, job.model.weights, job.train.optimizer) == (Path.cwd(), "start.pt", {"name": "Adam", "lr": 0.2})
    assert [(each.name, each.slowdown) for each in job.clients + job.helpers] == [
        ("pi-0", 3),
        ("pi-1", 3),
        ("server", None),
    ]
    assert tables == before


def test_a_functions_arguments_arrive_as_they_were_given():
    arguments = {"norm": None, "layer.0": 3}
    tables = {"model": {"build": "net.py:build", "args": arguments}}
    job = PythonJob(tables, {"data.load": DATA}, {"model": {"args": {"layer.1": 4}}}).job
    assert job.model.args == arguments | {"layer.1": 4}


def test_a_built_in_strategy_object_is_checked_like_its_name():
    settings = {"train.strategy": splitrt.strategies.FedTrimmedMean(0.3), "train.preset": "fast"}
    train = PythonJob(None, {"model.build": MODEL, "data.load": DATA}, settings).job.train
    assert (train.strategy, train.variant) == ({"name": "FedTrimmedMean", "trim": 0.3}, "v1")


def test_objects_replace_what_a_file_says_about_its_own_model_and_data(job):
    job.write_text(job.read_text().replace("[data]", '[data]\npartition = "iid"'))
    given = PythonJob(job, {"model.build": MODEL, "data.load": list(DATA.values())}, ())
    assert (given.job.model.weights, given.job.data.partition) == (None, None)
    assert given.objects[given.job.data.load](client="b", path=None) is DATA["b"]


def hooked():
    model = tiny.build()
    model[0].weight.register_hook(torch.zeros_like)
    return model


def locked():
    model = tiny.build()
    model.lock = threading.Lock()
    return model


def sharing_a_closure():
    model, kept = tiny.build(), {"features": torch.zeros(1)}
    model[3].register_forward_hook(lambda _, __, output: kept.update(features=output))
    return {"model": model, "step": lambda net, batch: net(batch[0]).sum() + kept["features"].sum()}


def endless():
    table = {}
    table["again"] = table
    return {"model": {"args": table}}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"job": MODEL}, "Give a module as model="),
        ({"data": DATA["a"]}, "no clients"),
        ({"data": DATA["a"], "settings": {"clients": [{"name": "c", "count": 2}]}}, "the same samples"),
        ({"settings": {"data.partition": "iid"}}, "would drop most of each"),
        ({"settings": {"clients": [{"name": "a"}]}}, "the job's clients are a"),
        ({"settings": {"train.round": 3}}, "Did you mean train.rounds"),
        ({"settings": {"model.args.width": 3}}, "built already"),
        ({"settings": {"train.optimizer": torch.optim.SGD(MODEL.parameters(), 0.1)}}, "Each device makes its own"),
        ({"settings": endless()}, "nested too deeply"),
        ({"step": lambda _, batch: MODEL(batch[0]).sum()}, "uses the very module"),
        (sharing_a_closure(), "share a list or a dict of tensors"),
        ({"model": hooked()}, "0.weight has a gradient hook"),
        ({"model": locked()}, "cannot be copied.*lock.*a function that makes the module"),
        ({"callbacks": [splitrt.Callback]}, "instances"),
        ({"keys": "fleet"}, "loads only its own files"),
    ],
)
def test_what_cannot_be_trained_faithfully_is_refused_before_any_process(arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(splitrt.InputError, match=message):
        splitrt.run(**{"model": MODEL, "data": DATA} | arguments)
    assert list(tmp_path.iterdir()) == []


CELL = """
from torch import nn
SCALE = 2
class Net(nn.Linear):
    def forward(self, x):
        return SCALE * super().forward(x) + 1
"""


def cell(source):
    names = {"__name__": "__main__"}
    exec(source, names)
    return names


def test_a_digest_changes_with_code_globals_and_data_but_not_with_a_new_kernel():
    def digest(source, width=3):
        return digest_of(Ready(cell(source)["Net"](2, width)))

    assert digest(CELL) == digest(f"\n# A comment.\n{CELL}")
    others = [digest(CELL.replace("= 2", "= 3")), digest(CELL.replace("+ 1", "- 1")), digest(CELL, width=4)]
    assert len({digest(CELL), *others}) == 4
    assert digest_of(Ready(DATA["a"])) == digest_of(Ready(tiny.load("a")))
    assert digest_of(Ready(tiny.load("x"))) != digest_of(Ready(tiny.load("y")))


def test_a_failure_in_a_cell_names_its_function_and_line():
    with pytest.raises(TypeError) as failure:
        cell(CELL)["Net"](2, 3)(None)
    assert describe_failure(failure.value).endswith("(in forward, line 6)")


def test_the_globals_of_a_cell_are_searched_like_those_of_a_file():
    names = cell(CELL)
    assert any(namespace is names for namespace in source_namespaces([names["Net"](2, 3)]))


HOOK_CELL = """
import torch
model, kept = torch.nn.Linear(2, 2), {"output": torch.zeros(2)}
model.register_forward_hook(lambda _, __, output: kept.update(output=output))
step = lambda net, batch: (net(batch), kept["output"])
"""


def test_a_hook_and_a_step_still_share_a_global(tmp_path, monkeypatch):
    names = cell(HOOK_CELL)
    given = PythonJob(None, {"model.build": names["model"], "data.load": DATA, "train.step": names["step"]}, ())
    pickle_objects(given.job, given.objects, tmp_path)
    monkeypatch.setenv(FOLDER_VARIABLE, str(tmp_path))
    step, build = load_object(given.job.train.step), load_object(given.job.model.build)
    output, kept = step(build(), torch.ones(2))
    assert kept is output and not names["kept"]["output"].any()


def test_a_file_that_was_edited_after_its_import_is_copied_as_it_was_imported(tmp_path, monkeypatch):
    (tmp_path / "edited_step.py").write_text("def step(model, batch):\n    return 'imported'\n")
    monkeypatch.syspath_prepend(tmp_path)
    step = __import__("edited_step").step
    (tmp_path / "edited_step.py").write_text("def step(model, batch):\n    return 'edited since'\n")
    given = PythonJob(None, {"model.build": nn.Linear(1, 1), "data.load": DATA, "train.step": step}, ())
    pickle_objects(given.job, given.objects, tmp_path)
    del sys.modules["edited_step"]

    monkeypatch.setenv(FOLDER_VARIABLE, str(tmp_path))
    assert Code(None, trusted=True).resolve(given.job.train.step, "train.step")(None, None) == "imported"
    with pytest.raises(splitrt.InputError):  # As on any device that the user started.
        Code(tmp_path).resolve(given.job.train.step, "train.step")
