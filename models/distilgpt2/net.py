"""distilgpt2 as transformers ships it. splitrt cuts it at its six blocks."""

from torch import nn
from transformers import GPT2Config, GPT2LMHeadModel


def build() -> nn.Module:
    # With the configuration spelt out, only the coordinator goes to the hub for the model.
    config = GPT2Config(n_layer=6, use_cache=False)
    return GPT2LMHeadModel.from_pretrained("distilbert/distilgpt2", config=config)
