"""A text file as windows of tokens, each with the tokens that follow as its target."""

from pathlib import Path

import torch
from torch.utils.data import TensorDataset
from transformers import AutoTokenizer

HERE = Path(__file__).parent


def load(client: str, path: str | None, length: int = 32) -> TensorDataset:
    return windows(Path(path) if path else HERE / "train.txt", length)


def test(length: int = 32) -> TensorDataset:
    return windows(HERE / "test.txt", length)


def windows(file: Path, length: int) -> TensorDataset:
    raw = file.read_bytes()
    text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig").replace("\r\n", "\n")
    tokens = torch.tensor(AutoTokenizer.from_pretrained("distilbert/distilgpt2")(text, verbose=False)["input_ids"])
    if len(tokens) <= length:
        raise ValueError(f"{file} has {len(tokens)} tokens, and one sample needs {length + 1}")
    rows = tokens.unfold(0, length + 1, length)
    return TensorDataset(rows[:, :-1], rows[:, 1:])
