"""A fleet of two kinds of processor."""

import os

import pytest

from tests.arm.emulation import NICE, PI_4, board_python, needs_qemu
from tests.live.harness import JOB, Process, assert_weights, plain_fedavg, wait_for, write_job
from tests.package.environments import ROOT

pytestmark = [pytest.mark.system, pytest.mark.timeout(1800), needs_qemu]

PATIENCE_S = 900
#: The cuts are fixed, so that the emulated client profiles only its own layers.
FLEET = """
[fleet]
dead_after_s = 120

[[clients]]
name = "a"
cuts = [4, 9]

[[clients]]
name = "b"

[[helpers]]
name = "h1"
"""
SAY_MACHINE = "\nimport platform\nprint('Loaded on', platform.machine(), flush=True)\n"


def test_a_cortex_a72_client_trains_with_an_x86_helper_to_plain_fedavgs_weights(processes, tmp_path):
    python = board_python()
    job = write_job(tmp_path / "job", JOB.partition("[[clients]]")[0] + FLEET, code=SAY_MACHINE)
    out = tmp_path / "out"

    def joining(role, name):
        return [role, "--join", out / f"{role}.ticket", "--name", name, "--code", job.parent, "--device", "cpu"]

    coordinator = processes.start("coordinator", job, "--listen", "127.0.0.1:0", "--out", out)
    wait_for(lambda: all((out / f"{role}.ticket").exists() for role in ("client", "helper")), "the tickets")
    helper = processes.start(*joining("helper", "h1"))
    processes.start(*joining("client", "b"))
    variables = {"QEMU_CPU": PI_4, "PYTHONPATH": str(ROOT)}
    command = [*NICE, python, "-m", "splitrt", *joining("client", "a")]
    with Process(command, tmp_path / "board.log", env=os.environ | variables) as board:
        try:
            board.ends_with(0, PATIENCE_S)
        finally:
            board.kill()
    coordinator.ends_with(0)
    assert "Loaded on aarch64" in board.output and "Loaded on x86_64" in helper.output
    assert_weights(out, plain_fedavg([["a", "b"]] * 2))
