"""`python -m benchmarks.gpu`, which must work the first time that it meets a real GPU."""

import math
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from benchmarks.gpu_parts import largest_difference


def benchmark(environment, out, *arguments):
    """Its exit status, and each row's verdict."""
    command = [sys.executable, "-m", "benchmarks.gpu", "--small", "--out", str(out), *arguments]
    environment = environment | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, env=environment, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, text=True)
    print(done.stdout)
    rows = [line.strip("| ").split(" | ") for line in done.stdout.splitlines() if line.startswith("|")]
    return done.returncode, {row[0]: row[-1] for row in rows[2:]}


def test_a_small_tensor_that_is_wrong_shows_beside_a_large_one_that_is_right():
    start, expected = {"large": torch.zeros(999), "small": torch.ones(1)}, {"large": torch.ones(999)}
    expected["small"] = torch.tensor([1.25])
    assert largest_difference(expected, expected, start)[0] == 0
    assert largest_difference(expected | {"small": torch.tensor([1.125])}, expected, start) == (0.5, "small")
    assert largest_difference(expected | {"small": torch.tensor([math.nan])}, expected, start) == (math.inf, "small")


@pytest.mark.system
def test_a_part_that_fails_sets_the_exit_status_and_hides_no_other(stand_in, tmp_path):
    (tmp_path / "equality").write_text("A file stands where this part's run folder should go.")
    assert benchmark(stand_in.environment(), tmp_path, "--only", "equality", "1") == (
        1,
        {
            "equality": "FAILED",
            "Memory, 1 client": "passed",
            "Prediction, 1 client": "not judged",
            "Throughput, 1 client": "not judged",
        },
    )


@pytest.mark.system
def test_a_part_that_takes_too_long_is_ended(stand_in, tmp_path):
    arguments = ("--only", "recovery", "4", "--minutes", "0.01")
    assert benchmark(stand_in.environment(), tmp_path, *arguments) == (1, {"recovery": "FAILED", "4": "FAILED"})


@pytest.mark.sweep
def test_all_its_checks_pass_on_the_stand_in(stand_in, tmp_path):
    status, verdicts = benchmark(stand_in.environment(), tmp_path, "--minutes", "20")
    counts = ("12 clients", "4 clients", "1 client")
    checks = ["Equality with plain PyTorch", "Equality after running out of memory", "Recovery"]
    assert verdicts == {
        **dict.fromkeys([*checks, *(f"Memory, {each}" for each in counts)], "passed"),
        **{f"{what}, {each}": "not judged" for what in ("Prediction", "Throughput") for each in counts},
    }
    assert status == 0
