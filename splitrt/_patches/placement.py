"""Code that was written for one machine names its device, but a layer may run on any device of a fleet."""

from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from splitrt._tree import map_leaves, tensors


class OnDevice(TorchFunctionMode):
    """Inside, every GPU means `device`, and operands that are on different devices are brought together."""

    def __init__(self, device: torch.device | str, *, hides_meta: bool = False) -> None:
        """With `hides_meta`, a parameter that this device does not hold is said to be on it too."""
        super().__init__()
        self._device, self._hides_meta = torch.device(device), hides_meta
        #: Some code has run that would fail on another device without this mode.
        self.was_needed = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        if name == "cuda":
            self.was_needed = True
            return args[0].to(self._device)
        if name == "to":
            args = tuple(map(self._redirect, args))
        if "device" in kwargs:
            kwargs = kwargs | {"device": self._redirect(kwargs["device"])}
        if name == "_pack_padded_sequence":  # Its lengths must be on the CPU, and all that crosses a cut is moved.
            self.was_needed = True
            args = (args[0], args[1].cpu(), *args[2:])
        try:
            result = func(*args, **kwargs)
        except RuntimeError:
            devices = {tensor.device for tensor in tensors([args, kwargs])}
            overwrites = name.endswith("_") and isinstance(args[0], Tensor) and args[0].device != self._device
            if len(devices) < 2 or torch.device("meta") in devices or overwrites:
                raise
            self.was_needed = True
            args, kwargs = map_leaves(lambda tensor: tensor.to(self._device), (args, kwargs))
            return func(*args, **kwargs)
        if self._hides_meta and name == "__get__" and isinstance(result, torch.device) and result.type == "meta":
            return self._device
        return result

    def _redirect(self, named: Any) -> Any:
        is_gpu = isinstance(named, str | torch.device) and str(named).startswith(("cuda", "mps"))
        if not is_gpu and type(named) is not int:
            return named
        self.was_needed = True
        return self._device
