"""With runtime.c preloaded, torch makes real CUDA tensors in host memory. This computes on them with CPU kernels.

Python imports this file at start-up, in every process that has its folder on PYTHONPATH.
"""

import ctypes

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map

#: Operations that launch no kernel, and so work as they are.
WITHOUT_KERNEL = {
    *("empty", "empty_strided", "empty_like", "new_empty", "new_empty_strided", "set_", "resize_"),
    *("record_stream", "is_pinned", "_unsafe_view", "unsafe_split", "unsafe_chunk"),
}
#: Operations that a real GPU allows on tensors of several devices.
MAY_MIX_DEVICES = {"copy_", "_to_copy", "index", "index_put_", "index_put", "_index_put_impl_", "_pack_padded_sequence"}


def on_host(tensor):
    """A CPU tensor over the same memory."""
    storage = tensor.untyped_storage()
    if not storage.nbytes() or not tensor.numel():
        return torch.empty(tensor.shape, dtype=tensor.dtype)
    size_bytes = storage.nbytes() - storage.nbytes() % tensor.element_size()
    memory = (ctypes.c_char * size_bytes).from_address(storage.data_ptr())
    values = torch.frombuffer(memory, dtype=tensor.dtype)
    return values.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())


def lstm_cell(input_gates, hidden_gates, cell, input_bias=None, hidden_bias=None):
    bias = 0 if input_bias is None else input_bias + hidden_bias
    admit, keep, candidate, emit = (input_gates + hidden_gates + bias).chunk(4, 1)
    admit, keep, candidate, emit = admit.sigmoid(), keep.sigmoid(), candidate.tanh(), emit.sigmoid()
    new_cell = keep * cell + admit * candidate
    return emit * new_cell.tanh(), new_cell, torch.cat([admit, keep, candidate, emit], 1)


def lstm_cell_backward(hidden_gradient, cell_gradient, cell, new_cell, gates, has_bias):
    admit, keep, candidate, emit = gates.chunk(4, 1)
    hidden_gradient = torch.zeros_like(new_cell) if hidden_gradient is None else hidden_gradient
    gradient = hidden_gradient * emit * (1 - new_cell.tanh() ** 2) + (0 if cell_gradient is None else cell_gradient)
    by_gate = [
        gradient * candidate * admit * (1 - admit),
        gradient * cell * keep * (1 - keep),
        gradient * admit * (1 - candidate**2),
        hidden_gradient * new_cell.tanh() * emit * (1 - emit),
    ]
    gate_gradients = torch.cat(by_gate, 1)
    return gate_gradients, gradient * keep, gate_gradients.sum(0) if has_bias else None


def widening(softmax):
    return lambda values, dim, to_float: softmax(values.float() if to_float else values, dim, False)


#: Operations that torch has for CUDA alone.
CPU_VERSIONS = {
    "_thnn_fused_lstm_cell": lstm_cell,
    "_thnn_fused_lstm_cell_backward_impl": lstm_cell_backward,
    "_softmax": widening(torch.ops.aten._softmax),
    "_log_softmax": widening(torch.ops.aten._log_softmax),
}


def needs_no_kernel(operation, args):
    name = operation._opname
    refused_by_torch = name == "_pack_padded_sequence" and args[1].is_cuda
    return operation.is_view or torch.Tag.inplace_view in operation.tags or name in WITHOUT_KERNEL or refused_by_torch


def compute(operation, args, kwargs, target):
    """Run an operation on CPU views of its tensors, and put what it makes on `target`."""
    originals = {}

    def lower(value):
        if not isinstance(value, torch.Tensor):
            return torch.device("cpu") if isinstance(value, torch.device) else value
        view = on_host(value) if value.is_cuda else value
        originals[id(view)] = view, value  # Holding the view keeps its id unique.
        return view

    def lift(value):
        if not isinstance(value, torch.Tensor):
            return value
        if id(value) in originals:
            return originals[id(value)][1]
        if target.type == "cpu":
            return value
        made = torch.empty_like(value, device=target)
        on_host(made).copy_(value)
        return made

    result = CPU_VERSIONS.get(operation._opname, operation)(*tree_map(lower, args), **tree_map(lower, kwargs))
    if operation._opname == "_pack_padded_sequence":
        return lift(result[0]), result[1]  # The batch sizes stay on the CPU.
    return tree_map(lift, result)


class CpuKernels(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls):
        return False

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, operation._opname
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        gpus = {tensor.device for tensor in tensors if tensor.is_cuda}
        asked = kwargs.get("device")
        asked_type = asked and asked.type
        if not (gpus or asked_type == "cuda") or asked_type == "meta" or needs_no_kernel(operation, args):
            return operation(*args, **kwargs)
        devices = gpus | {tensor.device for tensor in tensors if tensor.ndim}
        if len(devices) > 1 and name not in MAY_MIX_DEVICES:
            found = sorted(map(str, devices))
            raise RuntimeError(f"Expected all tensors to be on the same device, but found {found} in {name}")
        return compute(operation, args, kwargs, asked or next(iter(gpus)))


def take_over():
    torch.backends.cuda.enable_flash_sdp(False)
    torch.backends.cuda.enable_mem_efficient_sdp(False)
    torch.backends.cuda.enable_cudnn_sdp(False)
    CpuKernels().__enter__()


torch.backends.cudnn.enabled = False
torch.cuda._lazy_call(take_over)
