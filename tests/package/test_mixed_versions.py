"""Run by scripts/compat.sh, which has an environment with the oldest supported Python and torch."""

import os

import pytest

from tests.launch.support import stand_in_ssh, write_hosts
from tests.live.harness import assert_weights, plain_fedavg, splitrt

OLD = os.environ.get("SPLITRT_OLD_PYTHON")


@pytest.mark.system
@pytest.mark.skipif(not OLD, reason="scripts/compat.sh runs this")
def test_clients_on_the_old_torch_train_with_helpers_on_the_new(job, out, tmp_path):
    clients = {name: {"host": "old", "python": OLD} for name in "ab"} | {"c": "local"}
    hosts = write_hosts(tmp_path / "h.toml", {"h1": "local", "h2": "local"}, clients)
    result = splitrt("launch", job, "--hosts", hosts, "--out", out, env=stand_in_ssh(tmp_path / "hosts"))
    assert result.returncode == 0, result.stdout
    assert_weights(out, plain_fedavg([["a", "b", "c"]] * 2))
