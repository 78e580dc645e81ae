"""The LoRA recipe, run live, against a plain PyTorch loop over the same pretrained model."""

import math
import runpy
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file
from torch.nn import functional

from tests.live.harness import run_job, summary
from tests.own_code.harness import OwnersLoop, assert_same_weights

RECIPE = Path(__file__).parents[2] / "models" / "distilgpt2_lora"
TEXTS = {
    "a": "Flat tyre.\nThe chain skips under load.\nBrakes squeal badly.\n",
    "b": "Loose headset on the tandem.\n\nA\nNew cable.\n",
    "test": "Flat rear tyre.\nThe front wheel wobbles, so two spokes were replaced.\nReady today.\n",
}


def plain_perplexity(model, rows):
    """Row by row, so with no padding and no batches."""
    losses = []
    with torch.no_grad():
        for row in rows:
            tokens = torch.tensor(row["input_ids"])
            scores = model.eval()(input_ids=tokens[None]).logits[0]
            losses += functional.cross_entropy(scores[:-1], tokens[1:], reduction="none").tolist()
    return math.exp(sum(losses) / len(losses))


@pytest.mark.system
@pytest.mark.timeout(600)
def test_the_recipe_equals_plain_fedavg_and_reports_a_true_perplexity(tmp_path):
    pytest.importorskip("peft")
    folder = shutil.copytree(RECIPE, tmp_path / "job")
    for name, text in TEXTS.items():
        (folder / f"{name}.txt").write_text(text)
    recipe = (folder / "job.toml").read_text().partition("[[clients]]")[0].replace('partition = "iid"', "")
    clients = "".join(f'[[clients]]\nname = "{name}"\ndata = "{folder / name}.txt"\n' for name in "ab")
    (folder / "job.toml").write_text(f'{recipe}{clients}[[helpers]]\nname = "server"\n')
    short = ["train.rounds=1", "train.batch_size=2", "train.shuffle=false", "train.seed=0", "plan.cuts=[1, 7]"]
    short.append("train.optimizer.eps=1e-3")  # At 1e-8, Adam makes a step of the rounding in a gradient near 0.
    run_job(folder / "job.toml", tmp_path / "run", "model.args.dropout=0.0", *short, timeout=540)

    net, data = (runpy.run_path(str(folder / name)) for name in ("net.py", "data.py"))
    model = OwnersLoop(
        build=lambda: net["build"](dropout=0.0),
        load=lambda client: data["load"](client, folder / f"{client}.txt"),
        step=lambda model, batch: model(**batch).loss,
        collate=data["collate"],
        optimizer=lambda model: torch.optim.AdamW(model.parameters(), lr=0.002, eps=1e-3),
    ).train(rounds=1, batch_size=2)
    saved = load_file(tmp_path / "run" / "model.safetensors")
    assert all(tensor.abs().max() > 1e-3 for name, tensor in saved.items() if "lora_B" in name)  # They start at 0.
    assert_same_weights(saved, model)
    result = summary(tmp_path / "run")
    assert result["warnings"] == []
    expected = plain_perplexity(model, data["test"]())
    assert result["rounds"][0]["metrics"]["perplexity"] == pytest.approx(expected, rel=1e-3)
