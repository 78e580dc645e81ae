"""Setting a device's model and optimizers up to choose their kernels while they are profiled."""

from functools import partial

import torch
from torch import nn

from splitrt._job.settings import PlanSettings
from splitrt._kernels.choices import KernelChoices
from splitrt._kernels.install import TUNING_BUDGET_S, install_kernels, install_pooling, is_tuned
from splitrt._kernels.steps import FUSED, can_fuse, step_contest
from splitrt._training.optimizers import Optimizers, make_optimizer

#: A step on fewer, as on a LoRA adapter, takes no time worth saving, and a fused one would round otherwise.
_LEAST_FUSED_PARAMETERS = 250_000


def prepare_kernels(
    model: nn.Module,
    optimizers: Optimizers,
    plan: PlanSettings,
    device: torch.device,
    recorded: dict[str, str] | None = None,
) -> KernelChoices:
    """Set a device's model and optimizers up as the job asks. Its layers are tuned when the profiler meets them."""
    train = optimizers.train
    choices = KernelChoices(train.batch_size, recorded)
    tunes = device.type == "cpu" and is_tuned(model, plan)
    install_kernels(model, defer=plan.pipeline, choices=choices if tunes else None)
    if device.type == "cpu" and plan.kernels == "auto" and not tunes:
        install_pooling(model, choices)
    if not tunes:
        return choices
    probe = make_optimizer(train, [nn.Parameter(torch.ones(2, 2))])
    choices.keeps_zero_gradients = type(probe).__name__ != "SGD" or train.gradient_rule is not None
    trained = sum(parameter.numel() for parameter in model.parameters() if parameter.requires_grad)
    if trained >= _LEAST_FUSED_PARAMETERS and can_fuse(probe):
        kind = " ".join(["step", type(probe).__name__, *sorted(key for key, value in probe.defaults.items() if value)])
        with choices.tuning(TUNING_BUDGET_S):
            optimizers.fused = choices.choose(kind, partial(step_contest, partial(make_optimizer, train))) == FUSED
    return choices
