"""How many clients a round needs, and a run that cannot have them."""

from types import SimpleNamespace

import pytest

from splitrt._coordinator.fleet.quorum import Quorum
from splitrt._job.load import load_job
from tests.faults.site import at_step
from tests.live.harness import assert_weights, plain_fedavg, summary, write_job

#: Clients b and c are told by the last of their batches, of 2 and 4 samples.
TWO_DIE = """
def hook(module, inputs):
    is_first_layer = isinstance(module, nn.Conv2d) and module.in_channels == 1
    if is_first_layer and module.training and this_round() == 2 and len(inputs[0]) in (2, 4):
        if first_time(f"dying-{len(inputs[0])}"):
            die()

nn.modules.module.register_module_forward_pre_hook(hook)
"""


def quorum(tmp_path, *pairs, empty=()):
    job, membership = load_job(write_job(tmp_path), pairs), SimpleNamespace(empty=set(empty))
    return Quorum(job, None, None, membership, None, resumed=False, others_may_come=True, data_check=None)


@pytest.mark.parametrize(
    ("pairs", "empty", "least"),
    [
        ([], "", 2),
        (["clients.a.count=8"], "", 5),
        (["clients.a.count=8", "train.clients_per_round=3"], "", 2),
        (["fleet.admit_unlisted=true", "train.clients_per_round=9"], "", 5),
        (["train.min_clients=1"], "", 1),
        (["data.partition=dirichlet"], "b", 1),
        ([], "b", 2),
    ],
)
def test_by_default_half_of_the_clients_are_needed(tmp_path, pairs, empty, least):
    assert quorum(tmp_path, *pairs, empty=empty).least_clients() == least


@pytest.mark.parametrize(("selected", "available", "least"), [(10, 10, 5), (6, 6, 5), (4, 10, 2), (1, 10, 1)])
def test_a_strategy_may_select_fewer_but_absent_clients_lower_nothing(tmp_path, selected, available, least):
    assert quorum(tmp_path, "clients.a.count=8").least_of(selected, available) == least


@pytest.mark.system
def test_a_run_that_loses_two_of_three_clients_fails_and_resumes_with_all(site):
    site.write("train.rounds=2", code=TWO_DIE, helpers=["h1"])

    output = site.run_here().ends_with(1)
    assert "Too few clients are left to go on: 1, and train.min_clients is 2" in output and "--resume" in output
    assert summary(site.out)["status"] == "failed"
    assert_weights(site.out, plain_fedavg(["abc"]))

    site.run_here("--resume")
    site.finishes("abc", "abc")


@pytest.mark.system
def test_a_listed_client_that_fails_before_the_first_round_is_waited_for(site):
    code = """
def load(client, path=None, real=load):
    if client == "c" and first_time("loading"):
        pause()
        raise FileNotFoundError("no such folder")
    return real(client)
"""
    site.launch("train.rounds=1", code=code, helpers=["h1"])
    site.status("loading data")
    site.go_on("c")
    site["c"].ends_with(2)
    site.device("c")

    site.finishes("abc")


@pytest.mark.sweep
def test_a_latecomer_with_other_samples_is_turned_away_and_the_run_goes_on(site):
    code = "def load(client, path=None, real=load):\n    return real(client, channels=3 if client == 'c' else 1)\n"
    site.write("fleet.join_wait_s=0", "train.min_clients=2", code=code + at_step("a", "pause()"), helpers=["h1"])
    site.coordinator()
    for name in ("h1", "a", "b"):
        site.device(name)
    site.paused("a")

    assert "its samples differ" in site.device("c").ends_with(2)
    site.go_on("a")
    site.finishes("ab", "ab", "ab")


@pytest.mark.system
def test_a_client_whose_data_runs_out_for_a_round_sits_that_round_out(site):
    code = """
class Drying(TensorDataset):
    def __len__(self):
        return 0 if ME == "b" and this_round() == 2 else super().__len__()

def load(client, path=None, real=load):
    return Drying(*real(client).tensors)
"""
    site.launch(code=code, helpers=["h1"])

    site.finishes("abc", "ac", "abc")
    assert site.rounds()[1]["left_out"] == {"b": "it has too few samples for a batch now"}
