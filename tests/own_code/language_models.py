"""Small language models with LoRA, each with enough tokens for its output layer to be computed in slices."""

import torch
from torch import nn
from torch.nn import functional

TOKENS, LENGTH, WIDTH = 4200, 6, 16


def with_lora(model, targets, **options):
    from peft import LoraConfig, get_peft_model

    # With both factors drawn, each gets a gradient from the first step on.
    return get_peft_model(model, LoraConfig(r=2, target_modules=targets, init_lora_weights=False, **options))


class Causal:
    """Rows of several lengths, whose first token is a prompt. The model computes its own loss."""

    @staticmethod
    def load(client="test", path=None):
        generator = torch.Generator().manual_seed(sum(client.encode()))
        rows = []
        for row in range(5 if client == "a" else 3):
            tokens = torch.randint(2, TOKENS, (LENGTH,), generator=generator)
            mask = (torch.arange(LENGTH) < LENGTH - row % 3).long()
            labels = tokens.masked_fill((mask == 0) | (torch.arange(LENGTH) == 1), -100)
            rows.append({"input_ids": tokens * mask, "attention_mask": mask, "labels": labels})
        return rows

    @staticmethod
    def implied_step(model, batch):
        return model(**batch).loss


_DECODER = {
    "vocab_size": TOKENS,
    "hidden_size": WIDTH,
    "intermediate_size": 24,
    "num_hidden_layers": 2,
    "num_attention_heads": 2,
    "num_key_value_heads": 1,
    "initializer_range": 0.3,
}


class Llama(Causal):
    @staticmethod
    def build():
        from transformers import LlamaConfig, LlamaForCausalLM

        model = LlamaForCausalLM(LlamaConfig(tie_word_embeddings=True, **_DECODER))
        return with_lora(model, ["q_proj", "v_proj"], task_type="CAUSAL_LM")


class Qwen2(Causal):
    """Its output layer is not tied, and the step gives scores for the figures."""

    @staticmethod
    def build():
        from transformers import Qwen2Config, Qwen2ForCausalLM

        return with_lora(Qwen2ForCausalLM(Qwen2Config(tie_word_embeddings=False, **_DECODER)), ["q_proj", "v_proj"])

    @staticmethod
    def step(model, batch):
        output = model(**batch)
        return output.loss, output.logits[:, :-1], batch["labels"][:, 1:]


class GPT2(Causal):
    @staticmethod
    def build():
        from transformers import GPT2Config, GPT2LMHeadModel

        still = {"embd_pdrop": 0.0, "attn_pdrop": 0.0, "resid_pdrop": 0.0, "bos_token_id": 0, "eos_token_id": 0}
        config = GPT2Config(vocab_size=TOKENS, n_embd=WIDTH, n_layer=2, n_head=2, initializer_range=0.3, **still)
        return with_lora(GPT2LMHeadModel(config), ["c_attn"], fan_in_fan_out=True)


class T5(Causal):
    @staticmethod
    def build():
        from transformers import T5Config, T5ForConditionalGeneration

        sizes = {"d_model": WIDTH, "d_kv": 8, "d_ff": 24, "num_layers": 2, "num_heads": 2}
        config = T5Config(vocab_size=TOKENS, dropout_rate=0.0, decoder_start_token_id=0, **sizes)
        return with_lora(T5ForConditionalGeneration(config), ["q", "v"])


class _Own(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = nn.Embedding(TOKENS, WIDTH).requires_grad_(False)
        self.blocks = nn.Sequential(*(nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Tanh()) for _ in range(3)))
        self.norm = nn.LayerNorm(WIDTH)
        self.head = nn.Linear(WIDTH, TOKENS).requires_grad_(False)

    def forward(self, tokens):
        return self.head(self.norm(self.blocks(self.embed(tokens))))


class Own(Causal):
    """It can be traced, its output layer has a bias, and the step has the loss."""

    build = staticmethod(_Own)

    @staticmethod
    def step(model, batch):
        logits = model(batch["input_ids"])[:, :-1].transpose(1, 2)
        losses = functional.cross_entropy(logits, batch["labels"][:, 1:], reduction="none", label_smoothing=0.1)
        return losses.sum(1).mean()
