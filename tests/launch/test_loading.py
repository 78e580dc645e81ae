"""Importing the coordinator leaves the process in the state that a run, and the next one, need."""

import os
import subprocess
import sys

import pytest

SCRIPT = """
import gc, os, weakref
from splitrt._launch.loading import load_coordinator

before = dict(os.environ)
gc.freeze()
load_coordinator()
assert os.environ.get("GOMP_SPINCOUNT") == before.get("GOMP_SPINCOUNT")

class Model: ...

model = Model()
model.itself, left = model, weakref.ref(model)
del model
load_coordinator()
gc.collect()
assert left() is None, "the next run of a sweep has frozen the last one's garbage"
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Only there does torch come with GNU's OpenMP.")
@pytest.mark.parametrize(
    ("given", "spins"), [({}, "5000"), pytest.param({"OMP_WAIT_POLICY": "PASSIVE"}, "0", marks=pytest.mark.system)]
)
def test_threads_spin_briefly_unless_the_user_has_chosen_and_no_garbage_is_kept(given, spins):
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(("OMP_", "GOMP_"))}
    environment = inherited | given | {"OMP_DISPLAY_ENV": "verbose"}
    ended = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, text=True, check=False)

    assert ended.returncode == 0, ended.stderr
    assert f"GOMP_SPINCOUNT = '{spins}'" in ended.stderr
