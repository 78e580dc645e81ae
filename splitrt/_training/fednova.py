"""FedNova's correction for clients that take different numbers of steps (Wang et al., NeurIPS 2020)."""

import math
from collections.abc import Mapping

from splitrt._job.settings import TrainSettings


def update_gains(train: TrainSettings, batches: Mapping[str, int], samples: Mapping[str, int]) -> dict[str, float]:
    """The factor on each client's change of its parameters that makes it as long as that of the average client."""
    lengths = {client: _length(train, math.ceil(count / train.accumulate)) for client, count in batches.items()}
    if len(set(lengths.values())) == 1:
        return dict.fromkeys(lengths, 1.0)
    mean = sum(samples[client] * length for client, length in lengths.items()) / sum(map(samples.__getitem__, lengths))
    return {client: mean / length for client, length in lengths.items()}


def _length(train: TrainSettings, steps: int) -> float:
    """How far so many steps go on a gradient of 1, in learning rates. Momentum starts afresh in each round."""
    momentum = float(train.optimizer.get("momentum", 0.0))
    if momentum >= 1:
        return steps * (steps + 1) / 2
    return (steps - momentum * (1 - momentum**steps) / (1 - momentum)) / (1 - momentum)
