"""Whether a helper keeps freed memory depends on all the clients that it serves."""

import pytest

from tests.faults.site import Site

WIDE_MIDDLE = """
from splitrt._hardware.allocator import keeps_freed_memory
from splitrt._helper.training import PerClientPart2

def wide():
    return nn.Sequential(nn.Linear(4, 1024), nn.Tanh(), nn.Linear(1024, 1024), nn.Tanh(), nn.Linear(1024, 3))

def load(client, path=None):
    return [(torch.randn(4), index % 3) for index in range(8)]

def install(self, weights, real=PerClientPart2.install):
    print("Keeps freed memory:", keeps_freed_memory(), flush=True)
    real(self, weights)

PerClientPart2.install = install
"""


@pytest.mark.system
def test_of_two_helpers_with_the_same_memory_only_the_one_with_many_clients_gives_it_back(tmp_path):
    helpers = {"a": "h1", "b": "h1", "c": "h1", "d": "h2"}
    pairs = [f"clients.{client}.helpers=['{helper}']" for client, helper in helpers.items()]
    with Site(tmp_path) as site:
        settings = "model.build=tiny.py:wide", "train.rounds=1", "plan.cuts=[1, 4]", "helpers.memory=56MiB"
        site.write(*settings, *pairs, clients=list(helpers), code=WIDE_MIDDLE)
        site.job.write_text(site.job.read_text().replace('weights = "start.safetensors"', ""))
        site.coordinator()
        for name in ("h1", "h2", *helpers):
            site.device(name)
        site["coordinator"].ends_with(0)
        assert "Keeps freed memory: False" in site["h1"].output
        assert "Keeps freed memory: True" in site["h2"].output
