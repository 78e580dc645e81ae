"""A PEFT model's adapters, in folders that `PeftModel.from_pretrained` loads.

They follow from the run's model files, and are written again whenever a run resumes. So a kill between the two costs
nothing. Each file is replaced at once, and the configuration, which stays the same through a run, comes last.
"""

import json
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
from torch import Tensor, nn

from splitrt._files import write_atomic
from splitrt._job.code import describe_failure
from splitrt._model.building.tensor_slots import Slots
from splitrt._model.building.weight_files import read_tensors
from splitrt._runs.checkpoints import writing

#: An empty file, in each folder that splitrt made.
_MARK = ".splitrt"


class Adapters:
    """Those of the one PEFT model that the job's model is, or has inside."""

    def __init__(self, module: nn.Module, path: str) -> None:
        self._adapted: Any = module.get_submodule(path)
        self._prefix = path and f"{path}."

    def write(self, folder: Path, model_file: Path) -> None:
        """If that file is gone, as after a divergence in the first round, its adapters go too."""
        with writing(folder):
            if folder.exists() and not (folder / _MARK).exists():  # The user made it, in a run of an earlier release.
                folder.replace(tempfile.mkdtemp(prefix=f"{folder.name}-yours-", dir=folder.parent))
            if not model_file.exists():
                for name in self.files({}) if folder.exists() else ():
                    (folder / name).unlink(missing_ok=True)
                return
            folder.mkdir(exist_ok=True)
            (folder / _MARK).touch()
            for name, content in self.files(read_tensors(model_file)).items():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                write_atomic(folder / name, content)

    def files(self, model: Mapping[str, Tensor]) -> dict[str, bytes]:
        """As `save_pretrained` names them. That would also ask the hub about the base, and may copy its embeddings."""
        slots, files = Slots(self._adapted), {}
        names = [name for name in slots.state_names if self._prefix + name in model]
        trained = {name for name in names if slots[name].requires_grad}.union(slots.buffers)
        # Prompt tuning reads its values from the module, whatever state_dict it is given.
        with slots.holding({name: model[self._prefix + name] for name in names if name in trained}):
            state = self._adapted.state_dict()
            changing = {key: state[key] for key, name in slots.saved_as(state).items() if name in trained}
            for adapter, config in self._adapted.peft_config.items():
                inside = "" if adapter == "default" else f"{adapter}/"
                weights = safetensors.torch.save(self._weights(adapter, changing), {"format": "pt"})
                settings = json.dumps(config.to_dict() | {"inference_mode": True}, indent=2, default=sorted)
                files[f"{inside}adapter_model.safetensors"] = weights
                files[f"{inside}adapter_config.json"] = f"{settings}\n".encode()
        return files

    def _weights(self, adapter: str, changing: Mapping[str, Tensor]) -> dict[str, Tensor]:
        from peft import PeftModel, get_peft_model_state_dict

        model = self._adapted
        weights = get_peft_model_state_dict(model, adapter_name=adapter, save_embedding_layers=False)
        # PEFT would drop what trains outside the adapters, such as an unfrozen norm, but loads it if it is there.
        outside = {key: value for key, value in changing.items() if model.peft_config.keys().isdisjoint(key.split("."))}
        prefix = "" if isinstance(model, PeftModel) else "base_model.model."  # As after transformers' `add_adapter`.
        return {prefix + key: value.detach().contiguous().clone() for key, value in (outside | weights).items()}


def find_adapters(module: nn.Module, warn: Callable[[str], None]) -> Adapters | None:
    """They are tried at once, so that no round ends in PEFT's error."""
    paths = [path for path, inner in module.named_modules() if isinstance(getattr(inner, "peft_config", None), dict)]
    if not paths or not all(path.startswith(paths[0] and f"{paths[0]}.") for path in paths[1:]):
        return None
    adapters = Adapters(module, paths[0])
    try:
        adapters.files({})
    except Exception as error:
        warn(f"The run gets no adapter folder, as PEFT cannot save this model's: {describe_failure(error)}.")
        return None
    return adapters
