import copy
import gzip
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from msgspec.structs import replace

from splitrt._data.batches import Batches, test_batches
from splitrt._data.source import open_client_data, open_test_data
from splitrt._job.code import Code
from splitrt._job.load import DEMO_JOB, load_job
from splitrt.data import fashion_mnist_sample

ROOT = Path(__file__).parents[2]
SAMPLE = DEMO_JOB.parent / "sample"
DEBIAN = Path("/usr/share/datasets/fashion-mnist")


def plain_fedavg_accuracy(job):
    """The job's held-out accuracy under FedAvg on the unsplit model."""
    code = Code(job.folder)
    torch.manual_seed(job.train.seed)
    model = runpy.run_path(str(job.folder / "net.py"))["build"](**job.model.args)
    count = len(job.clients)
    shares = [
        Batches(
            open_client_data(job.data, code, client.name, None, index, count, job.train.seed), job.train, client.name
        )
        for index, client in enumerate(job.clients)
    ]
    assert len({share.samples for share in shares}) == 1
    for number in range(1, job.train.rounds + 1):
        states = []
        for share in shares:
            local = copy.deepcopy(model)
            optimizer = torch.optim.SGD(local.parameters(), job.train.optimizer["lr"], job.train.optimizer["momentum"])
            for index in range(len(share.sizes())):
                inputs, targets = share.get(number, index).data
                optimizer.zero_grad()
                torch.nn.functional.cross_entropy(local(inputs), targets).backward()
                optimizer.step()
            states.append(local.state_dict())
        model.load_state_dict({name: sum(state[name] for state in states) / count for name in states[0]})
    (held_out,) = test_batches(open_test_data(job.data, code, None), replace(job.train, batch_size=1000), None)
    return (model.eval()(held_out.data[0]).argmax(1) == held_out.data[1]).float().mean().item()


@pytest.mark.system
def test_plain_fedavg_on_the_demo_reaches_75_percent():
    assert plain_fedavg_accuracy(load_job(DEMO_JOB)) >= 0.75


def test_the_demo_has_six_unequal_clients_and_two_unequal_helpers_in_lockstep():
    job = load_job(DEMO_JOB)
    assert (len(job.clients), len(job.helpers), job.train.pace) == (6, 2, "lockstep")
    for devices in (job.clients, job.helpers):
        assert len({device.slowdown for device in devices}) > 1
        assert len({device.link_mbit for device in devices}) > 1


def test_the_recipe_is_the_demo_itself_and_a_device_may_load_it():
    recipe = load_job(ROOT / "models/demo/job.toml")
    assert recipe.file.samefile(DEMO_JOB)
    from_recipe = Code(recipe.folder).resolve(recipe.model.build, "model.build")(**recipe.model.args)
    built_in = runpy.run_path(str(DEMO_JOB.with_name("net.py")))["build"](**recipe.model.args)
    assert repr(from_recipe) == repr(built_in)


def test_the_sample_is_small_credited_balanced_and_its_test_images_are_held_out():
    assert sum(file.stat().st_size for file in SAMPLE.iterdir()) <= 3_000_000
    assert "Zalando" in (SAMPLE / "LICENSE").read_text()
    train, test = fashion_mnist_sample(), fashion_mnist_sample(split="test")
    assert np.bincount(train.targets).tolist() == [540] * 10
    assert np.bincount(test.targets).tolist() == [100] * 10
    assert not {image.numpy().tobytes() for image, _ in train} & {image.numpy().tobytes() for image, _ in test}


@pytest.mark.system
@pytest.mark.skipif(not DEBIAN.is_dir(), reason="needs Debian's dataset-fashion-mnist")
def test_the_script_makes_the_shipped_sample(tmp_path):
    subprocess.run([sys.executable, ROOT / "scripts" / "make_sample.py", "--out", tmp_path], check=True)
    made, shipped = (
        {file.name: gzip.decompress(file.read_bytes()) for file in folder.glob("*.gz")} for folder in (tmp_path, SAMPLE)
    )
    assert len(made) == 4
    assert made == shipped
