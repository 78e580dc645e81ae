"""A client that trains the whole model, beside two that are split."""

import pytest
from safetensors.torch import load_file

from splitrt._runs.folder import RunFolder
from tests.live.harness import assert_weights, plain_fedavg, run_job, summary, write_job
from tests.live.test_optimizer_settings import RULE

#: Only a part that steps every layer fails, and only in the second round.
TOO_LARGE = """
import splitrt

class TooLarge(splitrt.GradientRule):
    def start(self, round_number, parameters):
        self.fails = round_number == 2 and len(parameters) == len(list(build().parameters()))

    def apply(self, parameters):
        if self.fails:
            raise MemoryError
"""
FEATURES = (
    *("model.args={dropout = 0.3}", 'model.freeze=["0"]', "train.shuffle=true", "data.validate=tiny.py:load"),
    *("train.accumulate=2", "train.proximal_mu=0.5", "train.clip_grad_norm=0.5"),
    'train.gradient_rule={name = "tiny.py:Louder", factor = 3}',
    *("plan.unsplit=true", "clients.a.cuts=[2, 11]", "clients.b.cuts=[4, 7]"),
)


def test_an_unsplit_client_trains_and_validates_as_it_would_split(tmp_path, out):
    job, split = write_job(tmp_path / "job", code=RULE), tmp_path / "split"
    run_job(job, split, *FEATURES, "clients.c.cuts=[7, 9]")
    printed = run_job(job, out, *FEATURES, "clients.c.link=0.3Mbit").stdout

    assert_weights(out, load_file(split / "model.safetensors"), tolerance=1e-5)
    assert "it trains unsplit" in printed
    for entry, expected in zip(summary(out)["rounds"], summary(split)["rounds"], strict=True):
        assert entry["cuts"] == {"a": [2, 11], "b": [4, 7], "c": None}
        assert entry["assignment"]["c"] is None
        assert entry["train_loss"] == pytest.approx(expected["train_loss"], rel=1e-4)
        figures, expected_figures = (each["validation"]["clients"]["c"] for each in (entry, expected))
        assert figures["loss"] == pytest.approx(expected_figures["loss"], rel=1e-4)
    record = RunFolder(out).record(2)
    for spans in (record.spans, record.plans[0].spans):
        kinds = [span.kind for span in spans if span.client == "c"]
        assert set(kinds) == {"weights", "install", "load", "train", "step", "collect", "update"}
        assert (kinds.count("train"), kinds.count("step")) == (7, 4)
    assert (out / "report.html").exists()


@pytest.mark.system
def test_in_lockstep_an_unsplit_client_that_runs_out_of_memory_starts_again_split(tmp_path, out):
    run_job(
        write_job(tmp_path / "job", code=TOO_LARGE),
        out,
        *("plan.unsplit=true", "clients.a.cuts=[2, 11]", "clients.b.cuts=[4, 7]", "clients.c.link=0.3Mbit"),
        *("train.pace=lockstep", "train.gradient_rule=tiny.py:TooLarge"),
    )

    first, second = summary(out)["rounds"]
    assert (first["cuts"]["c"], first["assignment"]["c"]) == (None, None)
    assert second["assignment"]["c"] in ("h1", "h2")
    assert any("c ran out of memory" in event for event in RunFolder(out).record(2).events)
    assert_weights(out, plain_fedavg([["a", "b", "c"]] * 2))
