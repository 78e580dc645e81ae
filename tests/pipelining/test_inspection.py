import functools
import gc

import torch

from splitrt._model.checks.inspection import Inspection


class Garbage:
    def __init__(self):
        self.cycle = self

    def __del__(self):
        self.cycle = None


def test_another_objects_finalizer_is_not_taken_for_the_layers_code():
    inspection, layer, inputs = Inspection(), torch.nn.Linear(2, 2), torch.ones(3, 2)
    thresholds = gc.get_threshold()
    hurry = functools.partial(gc.set_threshold)  # A direct call would count as the layer's.
    try:
        gc.collect()
        Garbage()
        with inspection.forward():
            hurry(1)
            layer(inputs)
    finally:
        gc.set_threshold(*thresholds)
    assert not inspection.may_vary and gc.isenabled()
