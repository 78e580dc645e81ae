from pathlib import Path

import pytest

from tests.frozen import tokens
from tests.frozen.test_changes import CHANGES, check_noticed
from tests.frozen.test_mapped_weight import check_linear, check_lookup, check_other_uses
from tests.frozen.test_transfer import check_every_kind
from tests.live.harness import assert_weights, plain_fedavg, run_job, write_job


def change_on_a_gpu():
    for change in CHANGES:
        check_noticed(change, device="cuda:0")


@pytest.mark.system
def test_no_change_to_a_frozen_weight_is_missed_on_a_gpu(stand_in):
    stand_in.call(change_on_a_gpu)


def receive_and_map_on_a_gpu():
    check_every_kind("cuda:1")
    for check in (check_lookup, check_linear, check_other_uses):
        check(device="cuda:1")


@pytest.mark.system
def test_frozen_weights_reach_a_gpu_from_the_wire_and_from_the_disk(stand_in, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    stand_in.call(receive_and_map_on_a_gpu)


@pytest.mark.system
def test_clients_with_gpus_train_on_mapped_weights(stand_in, tmp_path, out, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    model = tokens.initial()
    job = write_job(tmp_path / "job", code=Path(tokens.__file__).read_text(), model=model)
    small = [f"clients.{name}.memory={tokens.MATRIX_BYTES}" for name in "abc"]
    run_job(job, out, "wire.cache_frozen=true", "train.rounds=1", *small, env=stand_in.environment())

    assert_weights(out, plain_fedavg([list("abc")], model, tokens.load))
    assert len({process for process, _ in stand_in.contexts()}) >= 5
