"""Own batch sizes and going back, with devices that stand by on their hosts."""

import pytest

from tests.launch.support import write_hosts
from tests.launch.test_standing import CLIENTS, SMALL_JOB, Fleet
from tests.live.harness import assert_weights, initial_model, settings, splitrt, summary
from tests.speed_ups.plain import Rules, train_round


@pytest.mark.system
def test_a_standing_fleet_with_an_unlisted_client_goes_back_and_takes_other_sizes(tmp_path, processes):
    fleet, out = Fleet(tmp_path, processes), tmp_path / "run"
    fleet.job.write_text(SMALL_JOB.replace("[[clients]]\nname = 'b'\n", ""))
    given = ["fleet.admit_unlisted=true", "train.min_clients=2", "train.snapshot_every=1"]

    def assert_trained_with(*sizes):
        model = initial_model()
        for number, size in enumerate(sizes, 1):
            weights = train_round(model, Rules(dict.fromkeys(CLIENTS), batch_sizes={"a": size}), number)
        assert_weights(out, weights)

    first = fleet.coordinator("run", "--listen", "127.0.0.1:0", *settings(*given, "clients.a.batch_size=3"))
    for name in ("h", *CLIENTS):
        fleet.start(name)
    first.ends_with(0)
    assert_trained_with(3, 3)

    back = "--resume", "--from-round", 1
    fleet.coordinator("run", *back, *settings(*given, "clients.a.batch_size=16")).ends_with(0)
    assert_trained_with(3, 16)

    hosts = write_hosts(tmp_path / "hosts.toml", {"h": "h"}, {"a": "a"})
    options = "--hosts", hosts, "--keys", fleet.keys, "--out", out, *settings(*given, "clients.a.batch_size=7")
    launched = splitrt("launch", fleet.job, *back, *options, env=fleet.ssh)
    assert launched.returncode == 0, launched.stdout
    assert_trained_with(3, 7)
    assert summary(out / "set-aside" / "2")["rounds"][1]["batches"] == {"a": 2, "b": 5}
