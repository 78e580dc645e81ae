"""The adapter folders of a run, as PEFT loads them."""

import os
import shutil

import pytest
import torch
from torch import nn

from splitrt._job.load import load_job
from splitrt._runs import records
from splitrt._runs.adapters import find_adapters
from splitrt._runs.writer import RunWriter
from tests.live.harness import write_job

pytestmark = pytest.mark.filterwarnings("ignore")
TOKENS = torch.tensor([[3, 1, 4, 1, 5]])


def base():
    from transformers import LlamaConfig, LlamaForCausalLM

    torch.manual_seed(0)
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    return LlamaForCausalLM(LlamaConfig(vocab_size=16, **sizes))


def lora(targets=("q_proj",), **options):
    from peft import LoraConfig, get_peft_model

    return get_peft_model(base(), LoraConfig(task_type="CAUSAL_LM", r=2, target_modules=list(targets), **options))


def unfrozen_norm():
    model = lora()
    model.base_model.model.model.norm.requires_grad_(True)
    return model


def prompt():
    from peft import PromptEncoderConfig, get_peft_model

    return get_peft_model(base(), PromptEncoderConfig(task_type="CAUSAL_LM", num_virtual_tokens=2))


def added():
    from peft import LoraConfig

    model = base()
    model.add_adapter(LoraConfig(r=2, target_modules=["q_proj"]))
    return model


KINDS = {
    "modules to save": lambda: lora(modules_to_save=["lm_head"]),
    "on the embeddings": lambda: lora(["embed_tokens"]),
    "dora": lambda: lora(use_dora=True),
    "an unfrozen norm": unfrozen_norm,
    "a prompt": prompt,
    "added by transformers": added,
    "inside another module": lambda: nn.Sequential(lora()),
}


def trained(build, number):
    model, generator = build().eval(), torch.Generator().manual_seed(number)
    for parameter in model.parameters():
        if parameter.requires_grad:
            parameter.data += torch.randn(parameter.shape, generator=generator)
    return model


def commit(run, build, number, loss):
    times = dict.fromkeys(("predicted_ms", "measured_ms", "batch_predicted_ms", "batch_measured_ms"), 1.0)
    scores = {"train_loss": loss, "test_accuracy": None, "test_loss": None}
    summary = records.Round(round=number, clients=[], cuts={}, assignment={}, codecs={}, bytes=0, **times, **scores)
    record = records.RoundRecord(
        summary=summary, plans=[], spans=[], usage={}, events=[], planning_ms=0, coordinator_cpu_ms=0
    )
    run.commit(record, trained(build, number).state_dict())


def is_round(folder, build, number):
    from peft import PeftModel

    loaded = PeftModel.from_pretrained(base(), folder).eval()
    return torch.allclose(loaded(TOKENS).logits, trained(build, number)(TOKENS).logits, atol=1e-6)


@pytest.fixture
def begin(tmp_path):
    job, runs = load_job(write_job(tmp_path / "job")), []

    def begin(path, build):
        runs.append(run := RunWriter(path, job, resume=path.exists()))
        run.adapters = find_adapters(build(), pytest.fail)
        run.begin()
        return run

    yield begin
    for run in runs:
        run.release()


@pytest.mark.parametrize("build", KINDS.values(), ids=KINDS)
def test_peft_loads_the_latest_and_the_best_round(tmp_path, begin, build):
    run = begin(tmp_path / "out", build)
    for number, loss in enumerate([3.0, 1.0, 2.0], 1):
        commit(run, build, number, loss)
    assert is_round(run.path / "adapter", build, 3) and not is_round(run.path / "adapter", build, 2)
    assert is_round(run.path / "best-adapter", build, 2)
    assert b"base_layer" not in (run.path / "adapter" / "adapter_model.safetensors").read_bytes()


def test_a_kill_at_any_moment_leaves_adapters_that_load_and_a_resume_updates(tmp_path, begin, monkeypatch):
    run, kills = begin(tmp_path / "out", lora), []
    commit(run, lora, 1, 2.0)
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", lambda _: kills.append(shutil.copytree(run.path, tmp_path / f"{len(kills)}")))
        commit(run, lora, 2, 1.0)
    behind = 0
    for path in kills[::2]:  # Those before a file is replaced.
        was_old = is_round(path / "adapter", lora, 1)
        assert was_old or is_round(path / "adapter", lora, 2)
        rounds = len(begin(path, lora).rounds)
        assert is_round(path / "adapter", lora, rounds) and is_round(path / "best-adapter", lora, rounds)
        assert not list(path.rglob("*.tmp"))
        behind += was_old and rounds == 2
    assert behind


def test_adapters_go_back_with_the_models(tmp_path, begin):
    run = begin(tmp_path / "out", lora)
    run.mark_sound()
    commit(run, lora, 1, 2.0)
    run.roll_back()
    assert not list(run.path.glob("*adapter/adapter_*"))
    commit(run, lora, 1, 2.0)
    run.mark_sound()
    commit(run, lora, 2, 1.0)
    run.roll_back()
    assert is_round(run.path / "adapter", lora, 1) and is_round(run.path / "best-adapter", lora, 1)


def test_a_folder_that_the_user_made_is_kept_under_another_name(tmp_path, begin):
    run = begin(tmp_path / "out", lora)
    (run.path / "adapter").mkdir()
    (run.path / "adapter" / "adapter_model.safetensors").write_text("mine")
    commit(run, lora, 1, 2.0)
    commit(run, lora, 2, 1.0)
    assert is_round(run.path / "adapter", lora, 2)
    assert [file.read_text() for file in run.path.glob("adapter-yours-*/*")] == ["mine"]
