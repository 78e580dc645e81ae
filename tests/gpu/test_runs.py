"""Live runs on the stand-in give what plain PyTorch does."""

import pytest
import torch

from splitrt._runs.folder import RunFolder
from tests.live.harness import assert_weights, plain_fedavg, run_job, settings, summary, write_job

pytestmark = pytest.mark.system
EVERYONE = [["a", "b", "c"]] * 2
MIXED_CUTS = ("clients.a.cuts=[2, 11]", "clients.b.cuts=[3, 7]", "clients.c.cuts=[7, 10]")
ADAM = 'train.optimizer={name = "AdamW", lr = 0.01, eps = 0.001}'

#: In round 2 one helper asks its GPU for too much. In round 3 one fails as a Jetson does.
RUNS_OUT = """
import os
from pathlib import Path

def strike(module, inputs):
    out = Path(os.environ["OUT"])
    number = len(list(out.glob("rounds/0*.json"))) + 1
    if getattr(module, "in_channels", 0) != 4 or not inputs[0].is_cuda or number == 1:
        return
    try:
        (out.parent / f"struck-{number}").touch(exist_ok=False)
    except FileExistsError:
        return
    if number == 2:
        torch.empty(2**33, device=inputs[0].device)
    raise RuntimeError('NVML_SUCCESS == r INTERNAL ASSERT FAILED at "CUDACachingAllocator.cpp":838')

nn.modules.module.register_module_forward_pre_hook(strike)
"""


def adam(parameters, _):
    return torch.optim.AdamW(parameters, lr=0.01, eps=0.001)


def test_gpus_and_cpus_mixed_give_plain_fedavg_and_each_process_opens_only_its_own_gpu(stand_in, job, out, processes):
    devices = {"h1": "cuda:1", "h2": "cpu", "a": "cuda:1", "b": "cpu", "c": "cuda:0"}
    pairs = ('clients.a.helpers=["h2"]', 'clients.b.helpers=["h1"]', 'clients.c.helpers=["h1"]')
    environment, run = stand_in.environment(), RunFolder(out)
    arguments = ("--listen", "127.0.0.1:0", "--out", out, *settings(ADAM, *MIXED_CUTS, *pairs))
    coordinator = processes.start("coordinator", job, *arguments, env=environment)
    coordinator.expect("listening on")
    started = {}
    for name, device in devices.items():
        role = "helper" if name.startswith("h") else "client"
        flags = ("--join", run.ticket_file(role), "--name", name, "--code", job.parent, "--device", device)
        started[name] = processes.start(role, *flags, env=environment)
    for process in (coordinator, *started.values()):
        process.ends_with(0, timeout=240)

    assert_weights(out, plain_fedavg(EVERYONE, optimizer=adam))
    assert stand_in.contexts() == {(started["h1"].pid, 1), (started["a"].pid, 1), (started["c"].pid, 0)}


def test_a_fleet_shares_the_one_free_gpu_and_recovers_when_it_runs_out_of_memory(stand_in, tmp_path, out):
    job = write_job(tmp_path / "job", code=RUNS_OUT)
    environment = stand_in.environment(mb0=1, mb1=1000) | {"OUT": str(out)}
    pairs = (ADAM, "train.rounds=3", "train.pace=lockstep", "plan.cuts=[3, 7]")
    result = run_job(job, out, *pairs, 'helpers=[{name = "h", count = 3}]', env=environment)

    assert result.stdout.count("ran out of memory. From now on") == 2, result.stdout
    assert_weights(out, plain_fedavg([["a", "b", "c"]] * 3, optimizer=adam))
    assert [gpu for _, gpu in stand_in.contexts()] == [1] * 6
    for client in RunFolder(out).fleet().clients:
        assert client.memory_bytes == pytest.approx(0.9 * 1000 * 2**20 / 6, rel=0.02)


def test_emulated_devices_leave_the_gpus_alone(stand_in, job, out):
    fleet = ('clients=[{name = "a", slowdown = 2}]', 'helpers=[{name = "h1", slowdown = 2}]')
    run_job(job, out, *fleet, ADAM, "train.rounds=1", env=stand_in.environment())

    assert summary(out)["status"] == "finished"
    assert stand_in.contexts() == set()
