"""Answers a question with a run's adapter. It needs transformers and PEFT, and nothing of splitrt.

python generate.py runs/chat/adapter "My chain keeps skipping."
"""

import sys

import torch
from transformers import AutoModelForCausalLM, AutoTokenizer


def answer(adapter: str, question: str) -> str:
    model = AutoModelForCausalLM.from_pretrained(adapter, dtype=torch.float32)  # The adapter names its base.
    tokenizer = AutoTokenizer.from_pretrained(model.peft_config["default"].base_model_name_or_path)
    chat = [{"role": "user", "content": question}]
    prompt = tokenizer.apply_chat_template(chat, add_generation_prompt=True, return_dict=True, return_tensors="pt")
    tokens = model.generate(**prompt, max_new_tokens=48, do_sample=False)
    return tokenizer.decode(tokens[0, prompt["input_ids"].shape[1] :], skip_special_tokens=True)


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    print(answer(*sys.argv[1:]))
