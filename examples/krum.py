"""Krum (Blanchard et al., 2017): the new global model is that of the client who lies closest to the others.

[train]
strategy = { name = "krum.py:Krum", faulty = 1 }
"""

import torch
from torch import Tensor

import splitrt


class Krum(splitrt.Strategy):
    """Withstands `faulty` clients that send anything at all, in a round of more than 2 * faulty + 2."""

    needs_separate_models = True

    def __init__(self, faulty: int = 1) -> None:
        self.faulty = faulty
        self.winners: list[str] = []  # An attribute is saved with each round, and is back after --resume.

    def aggregate(self, round: int, weights: dict[str, Tensor], updates: list[splitrt.Update]) -> dict[str, Tensor]:
        names = sorted(self.parameter_names)
        vectors = torch.stack([torch.cat([each.weights[name].flatten() for name in names]) for each in updates])
        distances = torch.cdist(vectors.double(), vectors.double()).square()
        neighbours = max(1, len(updates) - self.faulty - 2)
        # The first of each sorted row is the client's distance to itself.
        scores = distances.sort(dim=1).values[:, 1 : neighbours + 1].sum(dim=1)
        winner = updates[int(scores.argmin())]
        self.winners.append(winner.client)
        return winner.weights
