"""distilgpt2 with PEFT's LoRA on its attention. Only the adapters are trained, so only they travel in each round."""

from collections.abc import Mapping

from peft import LoraConfig, get_peft_model
from torch import Tensor, nn
from torchmetrics.text import Perplexity
from transformers import GPT2Config, GPT2LMHeadModel

#: The label that transformers' collator gives to padding.
IGNORED = -100


def build(rank: int = 8, dropout: float = 0.1) -> nn.Module:
    # With the configuration spelt out, only the coordinator goes to the hub for the model.
    config = GPT2Config(n_layer=6, use_cache=False, embd_pdrop=dropout, attn_pdrop=dropout, resid_pdrop=dropout)
    model = GPT2LMHeadModel.from_pretrained("distilbert/distilgpt2", config=config)
    lora = LoraConfig(
        task_type="CAUSAL_LM",
        target_modules=["c_attn"],
        fan_in_fan_out=True,  # GPT-2 stores its matrices transposed.
        r=rank,
        lora_alpha=2 * rank,
        lora_dropout=dropout,
    )
    return get_peft_model(model, lora)


def step(model: nn.Module, batch: Mapping[str, Tensor]) -> tuple[Tensor, Tensor, Tensor]:
    """The model's own loss; and for the figures, each position's scores beside the token that follows it."""
    output = model(**batch)
    return output.loss, output.logits[:, :-1], batch["labels"][:, 1:]


def perplexity() -> Perplexity:
    """It adds up the log-probabilities and counts the tokens batch by batch, so no scores are kept."""
    return Perplexity(ignore_index=IGNORED)
