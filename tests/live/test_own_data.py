"""The job from `init`, on clients that have their own images."""

import numpy as np
import PIL.Image
import pytest

from splitrt._cli.init import init
from tests.live.harness import settings, summary

CLASSES = {"client-0": ["cat", "dog", "owl"], "client-1": ["cat", "owl"]}


@pytest.mark.system
def test_each_clients_data_is_shown_and_the_usual_mistakes_are_named(tmp_path, out, processes):
    init(tmp_path)
    random = np.random.RandomState(0)
    for client, classes in CLASSES.items():
        for name in classes:
            (tmp_path / client / name).mkdir(parents=True)
            for number in range(12):
                PIL.Image.fromarray(random.randint(0, 255, (28, 28), np.uint8)).save(
                    tmp_path / client / name / f"{number}.png"
                )
    changes = settings("train.rounds=1", "data.test=", "plan.kernels=stock", "plan.cuts=[4, 12]", "plan.pipeline=false")
    coordinator = processes.start(
        "coordinator", tmp_path / "job.toml", "--listen", "127.0.0.1:0", "--out", out, *changes
    )
    coordinator.expect("--name client-2")

    def start(role, *arguments):
        return processes.start(role, "--join", out / f"{role}.ticket", "--code", tmp_path, *arguments)

    start("helper")
    for client in CLASSES:
        start("client", "--name", client, "--data", tmp_path / client)
    forgetful = start("client", "--name", "client-2")

    forgetful.ends_with(2)
    coordinator.ends_with(0)
    assert "client-2: it was started without --data" in forgetful.output
    assert "client-1 has 8 samples of the 24 loaded, in 2 classes: cat (" in coordinator.output
    result = summary(out)
    assert {client: stats["classes"] for client, stats in result["data"].items()} == CLASSES
    assert result["rounds"][0]["samples"] == {"client-0": 12, "client-1": 8}
    (warning,) = result["warnings"]
    assert "only 20 of their 60 samples" in warning
    assert '"client_data":[["client-0",{"samples":12' in (out / "report.html").read_text()
