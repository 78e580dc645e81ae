"""The job from `init`, on clients that have their own images."""

import numpy as np
import PIL.Image
import pytest

from splitrt._cli.init import init
from tests.live.harness import settings, splitrt, summary

CLASSES = {"client-0": ["cat", "dog", "owl"], "client-1": ["cat", "owl"]}


@pytest.mark.system
def test_each_clients_data_is_shown_and_the_usual_mistakes_are_named(tmp_path, out):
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

    def run(*clients):
        own = settings(f"clients=[{', '.join(clients)}]")
        ended = splitrt("run", tmp_path / "job.toml", "--out", out, *changes, *own)
        return ended.returncode, " ".join(ended.stdout.split())

    clients = [f'{{name = "{client}", data = "{client}"}}' for client in CLASSES]
    status, output = run(*clients)
    assert status == 2 and "Remove data.partition" in output
    changes += settings("data.partition=")
    status, output = run(*clients, '{name = "client-2"}')
    assert status == 2 and "client-2: it was started without --data" in output
    status, output = run(*clients)
    assert status == 0
    assert "client-1 has 24 samples, in 2 classes: cat, owl" in output
    result = summary(out)
    assert {client: stats["classes"] for client, stats in result["data"].items()} == CLASSES
    assert result["rounds"][0]["samples"] == {"client-0": 36, "client-1": 24}
    assert result["warnings"] == []
    assert '"client_data":[["client-0",{"samples":36' in (out / "report.html").read_text()
