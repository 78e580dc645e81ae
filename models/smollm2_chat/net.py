"""A pretrained chat model with PEFT's LoRA on its attention. Its own loss is the training step."""

import torch
from peft import LoraConfig, get_peft_model
from torch import nn
from transformers import AutoModelForCausalLM


def build(model_name: str, rank: int = 8) -> nn.Module:
    # The checkpoint is in bfloat16, which most processors only emulate.
    model = AutoModelForCausalLM.from_pretrained(model_name, dtype=torch.float32, use_cache=False)
    lora = LoraConfig(task_type="CAUSAL_LM", target_modules=["q_proj", "v_proj"], r=rank, lora_alpha=2 * rank)
    return get_peft_model(model, lora)
