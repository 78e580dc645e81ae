"""The node in autograd's graph that runs a layer by a `Kernel`."""

from typing import Any

import torch
from torch import Tensor

from splitrt._kernels.deferred import collector_for
from splitrt._kernels.kernel import Kernel
from splitrt._patches.computing import is_in_backward
from splitrt._patches.tensors import storage_identity


def run_kernel(kernel: Kernel, stock: Kernel, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """`stock` stands in where the backward pass is itself differentiated."""
    return _Layer.apply(inputs, weight, bias, kernel, stock)


class _Layer(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, inputs: Tensor, weight: Tensor, bias: Tensor | None, kernel: Kernel, stock: Kernel
    ) -> Tensor:
        is_frozen_linear = weight.ndim == 2 and not any(context.needs_input_grad[1:3])
        context.save_for_backward(inputs.new_empty(0) if is_frozen_linear else inputs, weight)
        context.kernel, context.stock = kernel, stock
        # Hooks on saved tensors would hand back copies of the parameters.
        context.leaves = (weight, bias) if weight.is_leaf and (bias is None or bias.is_leaf) else None
        context.storage = None if is_in_backward() else storage_identity(inputs)
        context.set_materialize_grads(False)
        # Autograd forbids changing a view that was made in here, as an in-place ReLU would.
        return kernel.forward(inputs, weight, bias).detach()

    @staticmethod
    def backward(context: Any, gradient: Tensor | None) -> tuple[Tensor | None, ...]:
        of_inputs = of_weight = of_bias = None
        if gradient is None:
            return None, None, None, None, None
        inputs, weight = context.saved_tensors
        wants_inputs, wants_weight, wants_bias = context.needs_input_grad[:3]
        is_differentiated = torch.is_grad_enabled()
        kernel = context.stock if is_differentiated else context.kernel
        if wants_inputs:
            of_inputs = kernel.input_gradient(gradient, inputs, weight)
        # To keep an input that checkpointing has computed again would take the memory that it was to save.
        was_kept = context.storage is not None and context.storage[0] == storage_identity(inputs)[0]
        may_wait = wants_weight and was_kept and context.leaves is not None and not is_differentiated
        if may_wait and (later := collector_for(*context.leaves)) is not None:
            later.put_off(kernel, gradient, inputs, context.leaves[0], context.leaves[1] if wants_bias else None)
        elif wants_weight or wants_bias:
            of_weight, of_bias = kernel.weight_gradients(gradient, inputs, weight, wants_bias)
        return of_inputs, of_weight, of_bias, None, None
