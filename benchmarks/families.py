"""Cuts the smallest model of each torchvision classification family, and compares it with the unsplit model.

    python -m benchmarks.families [MODEL ...]

Each is cut in three at a third and two thirds of its layers, built as devices build it, and given a batch of another
size than the one that it was cut with. Errors are the largest difference as a share of the largest value.
"""

import sys
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import torch
import torchvision
from torch import Tensor

from splitrt._errors import SplitrtError
from splitrt._job.code import Code
from splitrt._job.settings import ModelSettings, TrainSettings
from splitrt._model.batch.describe import describe
from splitrt._model.parts.skeleton import Skeleton
from splitrt._model.whole import WholeModel
from splitrt._training.objective import Objective
from splitrt._tree import tensors
from tests.model.support import pass_batch

TOLERANCE = 1e-4


@dataclass
class Result:
    layers: int
    cuts: int
    output_error: float
    gradient_error: float
    buffer_error: float

    @property
    def equal(self) -> bool:
        return all(error <= TOLERANCE for error in (self.output_error, self.gradient_error, self.buffer_error))


def smallest_models() -> list[str]:
    """A family is a source file of torchvision, except that a second version or a variant is one of its own."""
    families: dict[tuple[str, ...], list[str]] = {}
    for name in torchvision.models.list_models(torchvision.models):
        variants = [word for word in ("_v2", "resnext", "wide", "_bn", "regnet_y") if word in name]
        families.setdefault((torchvision.models.get_model_builder(name).__module__, *variants), []).append(name)
    return [min(names, key=_parameter_count) for names in families.values()]


def _parameter_count(name: str) -> int:
    return next(iter(torchvision.models.get_model_weights(name))).meta["num_params"]


def compare(name: str, side: int | None = None) -> Result:
    side = side or (299 if name == "inception_v3" else 224)
    args = {"num_classes": 10} | ({"init_weights": True} if name in ("googlenet", "inception_v3") else {})
    model, code = ModelSettings(build=f"torchvision:{name}", args=args), Code(Path(__file__).parent)
    objective = Objective(TrainSettings(loss="families.py:loss_of_all_outputs"), code)
    whole = WholeModel(model, code, Path(), seed=0)
    for parameter in whole.module.parameters():
        if not parameter.any():  # A head that starts at zero would make every gradient before it zero, and equal.
            torch.nn.init.normal_(parameter, std=0.02)
    outline = whole.cut(objective, describe([torch.rand(3, 3, side, side), torch.arange(3)], 3))
    count = len(outline.layers)
    a, b = min(outline.legal_cuts(), key=lambda cuts: abs(cuts[0] - count / 3) + abs(cuts[1] - 2 * count / 3))
    first, last = Skeleton(model, code, objective, outline).parts([(0, a), (b, count)], whole.state(), "cpu")
    (middle,) = Skeleton(model, code, objective, outline).parts([(a, b)], whole.state(), "cpu")
    images, labels = torch.randn(2, 3, side, side), torch.tensor([1, 7])

    torch.manual_seed(1)
    expected = whole.module(images)
    loss_of_all_outputs(expected, labels).backward()

    torch.manual_seed(1)
    output = pass_batch((first, middle, last), [images, labels], None)

    state = first.state | middle.state | last.state
    return Result(
        layers=count,
        cuts=sum(layer.can_cut_after for layer in outline.layers[:-1]),
        output_error=_error(zip(tensors(expected), tensors(output), strict=True)),
        gradient_error=_error((held.grad, state[key].grad) for key, held in whole.module.named_parameters()),
        buffer_error=_error((held, state[key]) for key, held in whole.module.named_buffers()),
    )


def loss_of_all_outputs(output: object, labels: Tensor) -> Tensor:
    """Auxiliary outputs count too."""
    return torch.stack([torch.nn.functional.cross_entropy(scores, labels) for scores in tensors(output)]).sum()


def _error(pairs: Iterable[tuple[Tensor, Tensor]]) -> float:
    rows = [torch.stack([(want - got).abs().max(), want.abs().max()]).detach().double() for want, got in pairs]
    if not rows:
        return 0.0
    difference, largest = torch.stack(rows).amax(0)
    return float(difference / largest)


def main() -> int:
    print("| Model | Layers | Legal cuts | Output error | Gradient error | Buffer error | Equal | Seconds |")
    print("|---|---|---|---|---|---|---|---|")
    names, equal = sys.argv[1:] or smallest_models(), 0
    for name in names:
        began = time.monotonic()
        try:
            result = compare(name)
        except SplitrtError as error:
            print(f"| {name} | | | | | | no: {error} | |", flush=True)
            continue
        equal += result.equal
        print(
            f"| {name} | {result.layers} | {result.cuts} | {result.output_error:.0e} | {result.gradient_error:.0e} "
            f"| {result.buffer_error:.0e} | {'yes' if result.equal else 'no'} | {time.monotonic() - began:.0f} |",
            flush=True,
        )
    print(f"\n{equal} of {len(names)} are equal to within {TOLERANCE:g}, with torchvision {torchvision.__version__}.")
    return 0 if equal == len(names) else 1


if __name__ == "__main__":
    sys.exit(main())
