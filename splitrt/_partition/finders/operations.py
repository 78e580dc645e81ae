"""The operations between two modules that a helper will do for a client. A client can name these and no others."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from splitrt._partition.packing import is_packable

#: Each gives one tensor, whatever its arguments.
_NAMES = """
    add sub mul div neg pow matmul bmm add_ sub_ mul_ div_ __rsub__ __pow__ abs exp log sqrt square clamp
    relu relu_ relu6 leaky_relu elu selu gelu silu mish softplus hardswish sigmoid tanh softmax log_softmax normalize
    dropout dropout1d dropout2d dropout3d mean sum amax masked_fill pad interpolate
    avg_pool1d avg_pool2d avg_pool3d max_pool1d max_pool2d max_pool3d
    adaptive_avg_pool1d adaptive_avg_pool2d adaptive_avg_pool3d
    flatten unflatten view reshape squeeze unsqueeze transpose permute contiguous clone detach float to
    __getitem__ cat concat stack
""".split()  # noqa: SIM905 (a list of this length is harder to read)

OPERATIONS: dict[str, Callable[..., Tensor]] = {
    f"{prefix}.{name}": getattr(owner, name)
    for prefix, owner in (("Tensor", Tensor), ("torch", torch), ("functional", functional))
    for name in _NAMES
    if callable(getattr(owner, name, None))
}
_BY_FUNCTION = {function: name for name, function in OPERATIONS.items()}

#: Questions that a tensor can sometimes answer before it has been computed.
DEVICE_QUERIES = {"device", "is_cuda"}
LAYOUT_QUERIES = {"layout", "is_nested", "is_sparse"}
SHAPE_QUERIES = {"shape", "size", "ndim", "dim", "__len__"}


def operation_name(func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str | None:
    """The name under which a helper knows this call, or None if only the client can make it."""
    name = _BY_FUNCTION.get(func)
    names_device = name == "Tensor.to" and any(isinstance(each, str) for each in (*args, *kwargs.values()))
    if name is None or names_device or "out" in kwargs or not is_packable([args, kwargs]):
        return None
    return name


def overwrites(name: str) -> bool:
    return name.endswith("_") and not name.endswith("__")


def function_name(func: Any) -> str:
    """The name of a function, or of the property whose getter it is."""
    name = getattr(func, "__name__", "")
    if name == "__get__":
        return getattr(func.__self__, "__name__", "")
    return name
