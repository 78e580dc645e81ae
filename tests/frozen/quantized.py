"""A tiny Llama that is loaded from a folder in one of several precisions, with LoRA."""

import torch

TOKENS = 32
#: Arguments of `BitsAndBytesConfig`, and the type of all else.
PRECISIONS = {
    "bfloat16": (None, torch.bfloat16),
    "nf4": ({"load_in_4bit": True, "bnb_4bit_quant_type": "nf4"}, torch.float32),
    "double": ({"load_in_4bit": True, "bnb_4bit_use_double_quant": True}, torch.float32),
    "as in the paper": (
        {"load_in_4bit": True, "bnb_4bit_quant_type": "nf4", "bnb_4bit_use_double_quant": True}
        | {"bnb_4bit_compute_dtype": torch.bfloat16},
        torch.bfloat16,
    ),
}


def save_base(folder, seed=0):
    from transformers import LlamaConfig, LlamaForCausalLM

    torch.manual_seed(seed)
    sizes = {"hidden_size": 64, "intermediate_size": 64, "num_hidden_layers": 2, "num_attention_heads": 2}
    model = LlamaForCausalLM(LlamaConfig(vocab_size=TOKENS, attention_bias=True, initializer_range=0.1, **sizes))
    for layer in model.model.layers:
        layer.self_attn.k_proj.bias.data.normal_(std=0.1)
    model.save_pretrained(folder)
    return str(folder)


def base(folder, precision):
    from transformers import AutoModelForCausalLM, BitsAndBytesConfig

    bits, dtype = ({"load_in_8bit": True}, torch.float32) if precision == "8 bits" else PRECISIONS[precision]
    options = {"quantization_config": BitsAndBytesConfig(**bits), "device_map": "cpu"} if bits else {}
    return AutoModelForCausalLM.from_pretrained(folder, dtype=dtype, use_cache=False, **options)


def build(folder, precision):
    from peft import LoraConfig, get_peft_model, prepare_model_for_kbit_training

    model = base(folder, precision)
    if precision == "as in the paper":
        model = prepare_model_for_kbit_training(model, gradient_checkpointing_kwargs={"use_reentrant": False})
    return get_peft_model(model, LoraConfig(task_type="CAUSAL_LM", target_modules=["q_proj", "v_proj"], r=4))


def load(client="test", path=None):
    generator = torch.Generator().manual_seed(sum(client.encode()))
    return [{"input_ids": row, "labels": row} for row in torch.randint(TOKENS, (8, 6), generator=generator)]
