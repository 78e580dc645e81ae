"""A device's times and a model's sizes, summed over any range of layers in one step."""

from collections.abc import Collection, Iterable
from copy import copy

import numpy as np

from splitrt._planning.round.timing import Value
from splitrt._types.profiles import ClientProfile, DeviceProfile, LayerProfile


class LayerSums:
    """Each method takes cuts or arrays of them. Unmeasured layers count as 0; `measured` tells where there are none."""

    def __init__(self, values: Iterable[float | None]) -> None:
        array = np.array([0.0, *values], dtype=float)
        self._sums = np.nancumsum(array)
        self._gaps = np.cumsum(np.isnan(array))

    def scaled(self, factor: float) -> "LayerSums":
        other = copy(self)
        other._sums = self._sums * factor
        return other

    def first(self, a: Value) -> Value:
        return self._sums[a]

    def middle(self, a: Value, b: Value) -> Value:
        return self._sums[b] - self._sums[a]

    def last(self, b: Value) -> Value:
        return self._sums[-1] - self._sums[b]

    def ends(self, a: Value, b: Value) -> Value:
        return self.first(a) + self.last(b)

    def measured(self, a: Value, b: Value) -> Value:
        return self._gaps[a] == self._gaps[b]


class DeviceSums:
    """One device's times, and the frozen weights that it lacks, as they are and rounded."""

    def __init__(self, device: DeviceProfile, layers: list[LayerProfile], held: Collection[int]) -> None:
        self.profile = device
        self.forward = LayerSums(device.forward_ms)
        self.backward = LayerSums(device.backward_ms)
        pairs = zip(device.deferred_ms or [0.0] * len(layers), device.backward_ms, strict=True)
        self.deferrable = LayerSums(min(deferred or 0.0, backward or 0.0) for deferred, backward in pairs)
        self.update = LayerSums(device.update_ms or [0.0] * len(layers))
        if isinstance(device, ClientProfile):
            held = {*held, *(index for index, each in enumerate(layers) if each.borrows_frozen)}
        self.frozen = LayerSums(0.0 if index in held else each.frozen_bytes for index, each in enumerate(layers))
        self.rounded = LayerSums(0.0 if index in held else each.rounded_bytes for index, each in enumerate(layers))

    def for_batches(self, share: float) -> "DeviceSums":
        """For batches that are this share of those that it was measured on."""
        other = copy(self)
        other.forward, other.backward = self.forward.scaled(share), self.backward.scaled(share)
        other.deferrable = self.deferrable.scaled(share)
        return other

    def step_ms(self, start: Value, stop: Value) -> Value:
        """One optimizer step of these layers. Without trained weights there is none."""
        update_ms = self.update.middle(start, stop)
        return update_ms + (update_ms > 0) * self.profile.step_ms
