"""A text file as a `datasets.Dataset` with a row of tokens for each line. Each batch is padded to its longest row."""

from functools import cache
from pathlib import Path
from typing import Any

from datasets import Dataset
from transformers import AutoTokenizer, DataCollatorForLanguageModeling

HERE = Path(__file__).parent


def load(client: str, path: str | None, max_length: int = 48) -> Dataset:
    return rows(Path(path) if path else HERE / "train.txt", max_length)


def test(max_length: int = 48) -> Dataset:
    return rows(HERE / "test.txt", max_length)


def collate(samples: list[dict[str, Any]]) -> Any:
    return DataCollatorForLanguageModeling(tokenizer(), mlm=False)(samples)


def rows(file: Path, max_length: int) -> Dataset:
    raw = file.read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    lines = Dataset.from_dict({"text": [line.strip() for line in text.splitlines()]})
    tokens = lines.map(
        lambda batch: tokenizer()(batch["text"], truncation=True, max_length=max_length),
        batched=True,
        remove_columns="text",
    )
    # A row of one token has nothing to predict, and a batch of only such rows would have no loss.
    return tokens.filter(lambda row: len(row["input_ids"]) > 1)


@cache
def tokenizer() -> Any:
    loaded = AutoTokenizer.from_pretrained("distilbert/distilgpt2")
    loaded.pad_token = loaded.eos_token  # GPT-2 has no token for padding.
    return loaded
