"""What every way of computing a layer with a weight and a bias offers."""

from typing import Protocol

from torch import Tensor


class Kernel(Protocol):
    """The three passes of one kind of layer. None of them changes its operands, or relies on another pass."""

    def __hash__(self) -> int: ...

    def forward(self, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor: ...

    def input_gradient(self, gradient: Tensor, inputs: Tensor, weight: Tensor) -> Tensor: ...

    def weight_gradients(
        self, gradient: Tensor, inputs: Tensor, weight: Tensor, with_bias: bool
    ) -> tuple[Tensor, Tensor | None]:
        """Those of the weight and of the bias, in new memory."""
