"""A device's `from_pretrained` gives the model that the real one gives, for any arguments."""

import pytest
import torch

from splitrt._model.building.tensor_slots import Slots
from splitrt._patches.weightless import without_weights

pytestmark = pytest.mark.filterwarnings("ignore")

CALLS = {
    "the checkpoint's own type": lambda zoo, folder: zoo.AutoModel.from_pretrained(folder),
    "by keyword": lambda zoo, folder: zoo.BertModel.from_pretrained(pretrained_model_name_or_path=folder),
    "for the constructor": lambda zoo, folder: zoo.AutoModel.from_pretrained(folder, add_pooling_layer=False),
    "by position": lambda zoo, folder: zoo.BertModel.from_pretrained(folder, False),
    "auto": lambda zoo, folder: zoo.BertModel.from_pretrained(folder, torch_dtype="auto"),
    "another type": lambda zoo, folder: zoo.BertForMaskedLM.from_pretrained(folder, dtype=torch.float64),
    "for the config and the loader": lambda zoo, folder: zoo.BertForSequenceClassification.from_pretrained(
        folder.parent,
        subfolder=folder.name,
        num_labels=5,
        attn_implementation="eager",
        device_map="auto",
        low_cpu_mem_usage=True,
        output_loading_info=True,
    )[0],
    "a config's folder": lambda zoo, folder: zoo.BertModel.from_pretrained(folder, config=folder),
}


def in_outline(model):
    slots = Slots(model)
    tensors = {name: (slots[name].shape, slots[name].dtype, slots[name].requires_grad) for name in slots.names}
    constants = {name: slots[name].tolist() for name in slots.constants}
    modules = [(path, type(inner), inner.training) for path, inner in model.named_modules()]
    return tensors, constants, slots.canonical, modules, model.config._attn_implementation, str(model.name_or_path)


@pytest.mark.parametrize("call", CALLS.values(), ids=CALLS)
def test_it_needs_only_the_config(tmp_path, capfd, call):
    import transformers

    sizes = {"hidden_size": 8, "num_attention_heads": 2, "num_hidden_layers": 1, "intermediate_size": 8}
    transformers.BertModel(transformers.BertConfig(vocab_size=20, **sizes)).bfloat16().save_pretrained(tmp_path)
    real = call(transformers, tmp_path)
    (tmp_path / "model.safetensors").unlink()
    capfd.readouterr()
    with without_weights(["transformers"]):
        hollow = call(transformers, tmp_path)
    assert all(parameter.is_meta for parameter in hollow.parameters())
    assert in_outline(hollow) == in_outline(real)
    assert not capfd.readouterr().err


def test_modules_that_stay_in_float32_do_so(tmp_path):
    from transformers import T5Config, T5Model

    T5Model(T5Config(vocab_size=20, d_model=8, d_kv=4, d_ff=8, num_layers=1, num_heads=2)).save_pretrained(tmp_path)
    real = T5Model.from_pretrained(tmp_path, dtype=torch.float16)
    assert {parameter.dtype for parameter in real.parameters()} == {torch.float16, torch.float32}
    with without_weights(["transformers"]):
        hollow = T5Model.from_pretrained(tmp_path, dtype=torch.float16)
    assert in_outline(hollow) == in_outline(real)
