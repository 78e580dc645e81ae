"""The chat recipe against a plain PyTorch loop: on a made-up model in this process, and on the real one live."""

import json
import random
import runpy
import shutil
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from splitrt._job.load import load_job
from splitrt._runs.adapters import find_adapters
from tests.combinations.fleet import PlannedFleet
from tests.live.harness import run_job, summary
from tests.own_code.harness import OwnersLoop

pytestmark = pytest.mark.filterwarnings("ignore")

RECIPE = Path(__file__).parents[2] / "models" / "smollm2_chat"
#: With its usual 1e-8, Adam turns the rounding of a gradient near zero into a whole step.
EPS = 1e-4
CHAT = [
    {"role": "user", "content": "Flat\u2028tyre?"},
    {"role": "assistant", "content": "Patch it."},
    {"role": "user", "content": "And then?"},
    {"role": "assistant", "content": "Ride."},
]
LINE = json.dumps({"messages": CHAT}, ensure_ascii=False)
TEMPLATE = (
    "{% for each in messages %}{{ each.role[0] }}:{{ each.content }}</s>{% endfor %}"
    "{% if add_generation_prompt %}a:{% endif %}"
)


@pytest.fixture(scope="module")
def made_up(tmp_path_factory):
    """A tiny Llama whose tokens are bytes."""
    from tokenizers import Tokenizer, decoders, models, pre_tokenizers
    from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast

    folder, alphabet = tmp_path_factory.mktemp("model"), sorted(pre_tokenizers.ByteLevel.alphabet())
    inner = Tokenizer(models.BPE({letter: number for number, letter in enumerate(alphabet)}, []))
    inner.pre_tokenizer, inner.decoder = pre_tokenizers.ByteLevel(add_prefix_space=False), decoders.ByteLevel()
    settings = {"eos_token": "</s>", "chat_template": TEMPLATE, "model_input_names": ["input_ids", "attention_mask"]}
    PreTrainedTokenizerFast(tokenizer_object=inner, **settings).save_pretrained(folder)
    torch.manual_seed(1)
    sizes = {"hidden_size": 16, "intermediate_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
    LlamaForCausalLM(LlamaConfig(vocab_size=257, eos_token_id=256, **sizes)).save_pretrained(folder)
    return str(folder)


def recipe(name):
    return runpy.run_path(str(RECIPE / name))


def own_job(folder, model_name):
    """The recipe, with a file of its own for each of two clients."""
    shutil.copytree(RECIPE, folder)
    lines = (RECIPE / "train.jsonl").read_text().splitlines(keepends=True)
    text = (RECIPE / "job.toml").read_text().partition("[[clients]]")[0].replace('partition = "iid"', "")
    for name, own in (("a", lines[2:6]), ("b", lines[6:8])):
        (folder / f"{name}.jsonl").write_text("".join(own))
        text += f'[[clients]]\nname = "{name}"\ndata = "{folder / name}.jsonl"\nmemory = "128MiB"\n'
    text = text.replace("HuggingFaceTB/SmolLM2-135M-Instruct", model_name).replace(
        "rounds = 3", "rounds = 2\nshuffle = false"
    )
    text = text.replace("lr = 0.002", f"lr = 0.002, eps = {EPS}")
    (folder / "job.toml").write_text(f'{text}[[helpers]]\nname = "h"\n')
    return folder / "job.toml"


def assert_as_plain_fedavg(job, model_name, saved, adapter):
    from transformers import AutoTokenizer

    net, data = recipe("net.py"), recipe("data.py")
    model = OwnersLoop(
        build=lambda: net["build"](model_name),
        load=lambda client: data["load"](client, job.with_name(f"{client}.jsonl"), model_name, 128),
        step=lambda model, batch: model(**batch).loss,
        collate=data["collate"],
        optimizer=lambda model: torch.optim.AdamW(model.parameters(), lr=0.002, eps=EPS),
    ).train(rounds=2, batch_size=2)
    expected = {name: each.detach() for name, each in model.named_parameters() if each.requires_grad}
    assert saved.keys() == expected.keys()
    error = torch.cat([(saved[name] - expected[name]).flatten() for name in expected])
    learned = torch.cat([expected[name].flatten() for name in expected if "lora_B" in name])  # They start at 0.
    assert error.norm() < 1e-3 * learned.norm()

    tokenizer, chat = AutoTokenizer.from_pretrained(model_name), [{"role": "user", "content": "My bell is loose."}]
    prompt = tokenizer.apply_chat_template(chat, add_generation_prompt=True, return_dict=True, return_tensors="pt")

    def answer():
        tokens = model.eval().generate(**prompt, max_new_tokens=48, do_sample=False, use_cache=True)
        return tokenizer.decode(tokens[0, prompt["input_ids"].shape[1] :], skip_special_tokens=True)

    generated = recipe("generate.py")["answer"](str(adapter), chat[0]["content"])
    assert generated == answer()
    with model.disable_adapter():
        assert generated != answer()


def test_on_a_made_up_model_it_equals_plain_fedavg_and_its_adapter_generates(tmp_path, made_up):
    job = own_job(tmp_path / "job", made_up)
    code = job.with_name("data.py")  # In this process, clients are given no paths.
    code.write_text(code.read_text().replace('HERE / "train.jsonl"', 'HERE / f"{client}.jsonl"'))
    fleet = PlannedFleet(load_job(job, ["plan.pipeline=false"]), random.Random(0))
    for _ in range(2):
        fleet.train_round(dict.fromkeys("ab", ("h", fleet.cutting.smallest_cuts)), None, False, 0, 0)
    saved, _ = fleet.model.saved()
    for name, content in find_adapters(fleet.whole.module, pytest.fail).files(saved).items():
        (tmp_path / name).write_bytes(content)
    assert_as_plain_fedavg(job, made_up, saved, tmp_path)


@pytest.mark.sweep
@pytest.mark.timeout(1200)
def test_so_it_does_on_the_real_model_with_real_processes(tmp_path):
    name, out = "HuggingFaceTB/SmolLM2-135M-Instruct", tmp_path / "run"
    job = own_job(tmp_path / "job", name)
    run_job(job, out, timeout=900)
    assert summary(out)["warnings"] == [] and all(summary(out)["rounds"][-1]["assignment"].values())
    assert sum(file.stat().st_size for file in out.rglob("*")) < 20 * 2**20
    assert_as_plain_fedavg(job, name, load_file(out / "model.safetensors"), out / "adapter")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_only_the_answers_have_labels(tmp_path, made_up, encoding):
    from transformers import AutoTokenizer

    (tmp_path / "chats").write_bytes(f"{LINE}\r\n\r\n{LINE}".encode(encoding))
    _, row = recipe("data.py")["load"]("a", tmp_path / "chats", made_up, 128)
    decode = AutoTokenizer.from_pretrained(made_up).decode
    assert decode(row["input_ids"]) == "u:Flat\u2028tyre?</s>a:Patch it.</s>u:And then?</s>a:Ride.</s>"
    assert decode(row["labels"][row["labels"] >= 0]) == "Patch it.</s>Ride.</s>"


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('{"prompt": "Flat tyre?"}', "write each chat on one line"),
        (LINE.replace("assistant", "gpt"), "the role 'gpt'"),
        (LINE.replace('"Ride."', "null"), "the content None"),
        (json.dumps({"messages": CHAT[:1]}), "a chat needs"),
        (LINE.replace("Flat", "Flat " * 30), "no answer begins within 128 tokens"),
    ],
)
def test_a_faulty_row_is_named(tmp_path, made_up, line, words):
    (tmp_path / "chats").write_text(f"{LINE}\n{line}\n", encoding="utf-8")
    with pytest.raises(ValueError, match=f"chats, line 2: {words}"):
        recipe("data.py")["load"]("a", tmp_path / "chats", made_up, 128)
