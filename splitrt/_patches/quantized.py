"""Layers that bitsandbytes has quantized to 4 bits. Their scales are in objects that torch does not look into."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import torch
from torch import Tensor, nn

#: In a state_dict, this follows a 4-bit weight's key. The tensor there is JSON: the format, and a nested offset.
_PACKED = ".quant_state.bitsandbytes__"


def quantization_places(layer: nn.Module) -> Iterator[tuple[str, dict[str, Any], str]]:
    """A layer's further frozen tensors: for each, its name, the dict that holds it, and its key there."""
    if state := _four_bit_state(layer):
        yield "weight.absmax", vars(state), "absmax"
        yield "weight.quant_map", vars(state), "code"
        if state.nested:
            yield "weight.nested_absmax", vars(state.state2), "absmax"
            yield "weight.nested_quant_map", vars(state.state2), "code"
            yield "weight.nested_offset", vars(state), "offset"


def settle_quantized(model: nn.Module) -> None:
    """Make the changes now that each layer would make to itself in its first call."""
    layer: Any
    for layer in model.modules():
        if _four_bit_state(layer):
            # On such a processor, evaluation would repack the weight in place, and round its scales for good.
            layer.support_avx512bf16_for_cpu = False
            if getattr(layer, "compute_type_is_set", False) and layer.compute_dtype and layer.bias is not None:
                layer.bias.data = layer.bias.data.to(layer.compute_dtype)
            for _, holder, key in quantization_places(layer):
                if key == "code":  # A table that layers shared would tie them to one device.
                    holder[key] = holder[key].clone()


def quantize_shells(model: Any, config: Any) -> None:
    """Give a model without weights the shapes that loading them under this `BitsAndBytesConfig` would."""
    from bitsandbytes.nn import Linear4bit, Params4bit

    kind = {"compress_statistics": config.bnb_4bit_use_double_quant, "quant_type": config.bnb_4bit_quant_type}
    for layer in model.modules():
        if isinstance(layer, Linear4bit):
            shell = torch.empty(layer.out_features, layer.in_features, dtype=model.config.dtype, device="meta")
            weight = Params4bit(shell, quant_storage=config.bnb_4bit_quant_storage, module=layer, **kind)
            layer.weight = weight.to("cpu")  # type: ignore[misc]  # That is what quantizes it.


def has_eight_bit_weights(model: nn.Module) -> bool:
    return any(each.dtype == torch.int8 and hasattr(each, "SCB") for each in model.parameters())


def quantization_format(layer: nn.Module) -> list[Any]:
    """What changes a layer's result, beside its tensors."""
    state = _four_bit_state(layer)
    return [state.quant_type, state.blocksize, str(state.dtype), tuple(state.shape)] if state else []


def is_packed(key: str) -> bool:
    return _PACKED in key


def nested_offsets(state: Mapping[str, Any]) -> dict[str, Tensor]:
    """Those that a state_dict has packed away, under the names of `quantization_places`."""
    formats = {key.partition(_PACKED)[0]: json.loads(bytes(state[key].tolist())) for key in state if is_packed(key)}
    return {
        f"{weight}.nested_offset": torch.tensor(each["nested_offset"])
        for weight, each in formats.items()
        if "nested_offset" in each
    }


def load_scales(model: nn.Module, state: Mapping[str, Any]) -> dict[str, Any]:
    """A layer saves them in its state_dict, but cannot load them. Returns the rest of `state`."""
    rest = {key: value for key, value in state.items() if not is_packed(key)} | nested_offsets(state)
    for path, layer in model.named_modules(remove_duplicate=False):
        for name, holder, key in quantization_places(layer):
            if (values := rest.pop(f"{path}.{name}".lstrip("."), None)) is not None:
                holder[key].copy_(values)
    return rest


def _four_bit_state(layer: nn.Module) -> Any:
    return getattr(layer._parameters.get("weight"), "quant_state", None)
