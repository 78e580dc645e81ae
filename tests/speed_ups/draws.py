"""The one thing that the plain rules take from splitrt: the random numbers by which replayed batches are picked."""

import random

from splitrt._data.seeds import derive_seed


def seeded_draw(seed=0):
    return lambda client, number, batch: random.Random(derive_seed(seed, "layers", client, number, batch)).random()
