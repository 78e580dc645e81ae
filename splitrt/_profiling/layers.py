"""The sizes of a model's layers, as the planner takes them."""

from splitrt._job.settings import PlanSettings, TrainSettings
from splitrt._model.whole import WholeModel
from splitrt._profiling.memory import layer_memory
from splitrt._types.outline import Outline
from splitrt._types.profiles import LayerProfile


def describe_layers(
    whole: WholeModel, outline: Outline, train: TrainSettings, plan: PlanSettings | None = None
) -> list[LayerProfile]:
    return [
        LayerProfile(
            name=layer.name,
            output_bytes=layer.output_bytes,
            memory_bytes=memory.memory_bytes,
            scratch_bytes=memory.scratch_bytes,
            stepping_bytes=memory.stepping_bytes,
            weight_bytes=memory.weight_bytes,
            frozen_bytes=memory.frozen_bytes,
            gradient_bytes=None if layer.gradient_bytes == layer.output_bytes else layer.gradient_bytes,
            can_cut_after=layer.offers_cut,
            per_sample=layer.per_sample,
            divisible=layer.divisible,
            borrows_frozen=index == outline.head_layer,
        )
        for index, (layer, memory) in enumerate(
            zip(outline.layers, layer_memory(whole.skeleton, train, plan), strict=True)
        )
    ]
