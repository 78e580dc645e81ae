"""The operations between two modules that a helper will do for a client. A client can name these and no others."""

from collections.abc import Callable, Sequence
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from splitrt._model.parts.packing import is_packable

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

#: Only a patient route may use these, so that adding one changes no job's layers.
#: Each gives one tensor too, but for the `_PAIRS`.
_FURTHER_NAMES = """
    sin cos rsqrt log1p sign norm std var logsumexp amin argmax argmin maximum minimum clamp_min clamp_max where lerp
    eq ne gt ge lt le __eq__ __and__ __or__ __invert__ __rdiv__ __rtruediv__ any all long bool type_as t mm einsum
    flip roll repeat expand expand_as view_as gather index_select one_hot linear layer_norm max min topk sort
    cross_entropy nll_loss mse_loss l1_loss smooth_l1_loss kl_div binary_cross_entropy binary_cross_entropy_with_logits
    cosine_similarity cdist copy_ lerp_ clamp_ addcmul_
""".split()  # noqa: SIM905
_PAIRS = {"max", "min", "topk", "sort"}
SET_DATA, GET_DATA = "Tensor.data=", "Tensor.data"


def _named(names: list[str]) -> dict[str, Callable[..., Any]]:
    owners = (("Tensor", Tensor), ("torch", torch), ("functional", functional))
    found = {f"{prefix}.{name}": getattr(owner, name, None) for prefix, owner in owners for name in names}
    return {name: each for name, each in found.items() if callable(each) and not isinstance(each, type)}


def _set_data(tensor: Tensor, values: Tensor) -> Tensor:
    tensor.data = values
    return tensor


_USUAL = _named(_NAMES)
OPERATIONS = _USUAL | _named(_FURTHER_NAMES)
_BY_FUNCTION = {function: name for name, function in OPERATIONS.items()}
#: Properties, by their names and those of their methods.
_BY_PROPERTY = {("data", "__get__"): GET_DATA, ("data", "__set__"): SET_DATA, ("T", "__get__"): "Tensor.T"}
OPERATIONS |= {GET_DATA: attrgetter("data"), SET_DATA: _set_data, "Tensor.T": attrgetter("T")}

#: Questions that a tensor can sometimes answer before it has been computed.
DEVICE_QUERIES = {"device", "is_cuda"}
LAYOUT_QUERIES = {"layout", "is_nested", "is_sparse"}
SHAPE_QUERIES = {"shape", "size", "ndim", "dim", "__len__"}
#: A tensor that only stands for its values answers these without them.
FORM_QUERIES = {*DEVICE_QUERIES, *LAYOUT_QUERIES, *SHAPE_QUERIES, "dtype", "numel", "element_size", "is_floating_point"}
#: A parameter tells these without being there.
WEIGHT_QUERIES = {*DEVICE_QUERIES, *SHAPE_QUERIES, "dtype", "requires_grad", "numel", "is_floating_point", "__hash__"}


def operation_name(func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> str | None:
    """The name under which a helper knows this call, or None if only the client can make it."""
    method = getattr(func, "__name__", "")
    name = _BY_PROPERTY.get((function_name(func), method)) or _BY_FUNCTION.get(func)
    if name == "torch.where" and len(args) + len(kwargs) == 1:  # It then gives a tensor for each dimension.
        return None
    names_device = name == "Tensor.to" and any(isinstance(each, str) for each in (*args, *kwargs.values()))
    if name is None or names_device or "out" in kwargs or not is_packable([args, kwargs]):
        return None
    return name


def is_usual(name: str) -> bool:
    return name in _USUAL


def pair_of(name: str, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """The class of the values and indices that this call gives, or None if it gives one tensor."""
    name = name.partition(".")[2]
    has_dimension = "dim" in kwargs or any(isinstance(each, int) for each in args)
    return getattr(torch.return_types, name) if name in _PAIRS and (has_dimension or name == "sort") else None


def overwrites(name: str) -> bool:
    return name == SET_DATA or (name.endswith("_") and not name.endswith("__"))


def keeps_storage(name: str) -> bool:
    """Whether to write to its result is to write to its first operand."""
    return name in (GET_DATA, "Tensor.detach") or overwrites(name)


def function_name(func: Any) -> str:
    """The name of a function, or of the property whose getter or setter it is."""
    name = getattr(func, "__name__", "")
    if name in ("__get__", "__set__"):
        return getattr(func.__self__, "__name__", "")
    return name
