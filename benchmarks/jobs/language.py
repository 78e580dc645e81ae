"""A Llama with LoRA: SmolLM2-135M, or a made-up one of any size. The tokens are made up."""

import zlib

import torch
from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from transformers import LlamaConfig, LlamaForCausalLM

#: Every model here has at least so many kinds of token.
VOCABULARY = 32_000


def build(width: int = 0, blocks: int = 0, vocabulary: int = 0) -> nn.Module:
    if not width:
        base = LlamaForCausalLM.from_pretrained("HuggingFaceTB/SmolLM2-135M-Instruct", dtype=torch.float32)
    else:
        config = LlamaConfig(
            vocab_size=vocabulary,
            hidden_size=width,
            intermediate_size=4 * width,
            num_hidden_layers=blocks,
            num_attention_heads=width // 64,
            num_key_value_heads=width // 256,
            tie_word_embeddings=True,
        )
        base = LlamaForCausalLM(config)
    return get_peft_model(base, LoraConfig(task_type="CAUSAL_LM", r=8, target_modules=["q_proj", "v_proj"]))


def step(model: nn.Module, batch: dict[str, Tensor]) -> Tensor:
    return model(**batch, use_cache=False).loss


def load(client: str, path: str | None = None) -> list[dict[str, Tensor]]:
    generator = torch.Generator().manual_seed(zlib.crc32(client.encode()))
    return [{"input_ids": row, "labels": row} for row in torch.randint(VOCABULARY, (4, 32), generator=generator)]


def test() -> list[dict[str, Tensor]]:
    return load("test")
