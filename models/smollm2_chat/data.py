"""Chats from a JSON Lines file, in the model's own chat template. Only the assistant's turns are learned."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import AutoTokenizer

HERE = Path(__file__).parent
ROLES = ("system", "user", "assistant")
FORM = '{"messages": [{"role": "user", "content": "..."}, {"role": "assistant", "content": "..."}]}'
#: The label that transformers' loss passes over.
IGNORED = -100

Row = dict[str, Tensor]


def load(client: str, path: str | None, model_name: str, max_length: int) -> list[Row]:
    return rows(Path(path) if path else HERE / "train.jsonl", model_name, max_length)


def test(model_name: str, max_length: int) -> list[Row]:
    return rows(HERE / "test.jsonl", model_name, max_length)


def collate(samples: list[Row]) -> Row:
    """Padding is masked and has no label, so any token will do for it."""
    padding = {"input_ids": 0, "attention_mask": 0, "labels": IGNORED}
    return {
        name: pad_sequence([sample[name] for sample in samples], batch_first=True, padding_value=value)
        for name, value in padding.items()
    }


def rows(file: Path, model_name: str, max_length: int) -> list[Row]:
    tokenizer, raw, found = AutoTokenizer.from_pretrained(model_name), file.read_bytes(), []
    # Split as bytes, as `str.splitlines` would also break at separators that a text may hold.
    for number, line in enumerate(raw.decode(json.detect_encoding(raw)).encode().splitlines(), 1):
        try:
            if line.strip():
                found.append(tokenized(messages_in(line), tokenizer, max_length))
        except ValueError as error:
            raise ValueError(f"{file}, line {number}: {error}") from None
    return found


def messages_in(line: bytes) -> list[dict[str, str]]:
    try:
        messages = [{"role": each["role"], "content": each["content"]} for each in json.loads(line)["messages"]]
    except (ValueError, KeyError, TypeError):
        raise ValueError(f"write each chat on one line, as {FORM}") from None
    for message in messages:
        if message["role"] not in ROLES:
            raise ValueError(f"the role {message['role']!r} is none of {', '.join(ROLES)}")
        if not isinstance(message["content"], str):
            raise ValueError(f"the content {message['content']!r} is not a text")
    if not any(message["role"] == "assistant" for message in messages) or messages[0]["role"] == "assistant":
        raise ValueError("a chat needs a prompt, and after it an answer of the assistant")
    return messages


def tokenized(messages: list[dict[str, str]], tokenizer: Any, max_length: int) -> Row:
    text = tokenizer.apply_chat_template(messages, tokenize=False)
    tokens = tokenizer(
        text, add_special_tokens=False, truncation=True, max_length=max_length, return_offsets_mapping=True
    )
    ids, ends = torch.tensor(tokens["input_ids"]), torch.tensor(tokens["offset_mapping"])[:, 1]
    is_answer = torch.zeros_like(ids, dtype=torch.bool)
    for turn, message in enumerate(messages):
        if message["role"] == "assistant":
            prompt = tokenizer.apply_chat_template(messages[:turn], tokenize=False, add_generation_prompt=True)
            answered = tokenizer.apply_chat_template(messages[: turn + 1], tokenize=False)
            if not (text.startswith(answered) and answered.startswith(prompt)):
                raise ValueError("this model's chat template rewrites earlier turns, so its answers cannot be found")
            is_answer |= (ends > len(prompt)) & (ends <= len(answered))
    if not is_answer.any():
        raise ValueError(f"no answer begins within {max_length} tokens. Raise data.args.max_length")
    return {"input_ids": ids, "attention_mask": torch.ones_like(ids), "labels": ids.masked_fill(~is_answer, IGNORED)}
