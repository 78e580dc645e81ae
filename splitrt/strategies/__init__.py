"""Strategies select each round's clients, and make the new global model. Importing them loads no torch."""

from splitrt.strategies._base import FedAvg, Strategy, Update, uses_only_mean
from splitrt.strategies._fedopt import FedOpt
from splitrt.strategies._private import DPFedAvg
from splitrt.strategies._robust import FedMedian, FedTrimmedMean

__all__ = ["DPFedAvg", "FedAvg", "FedMedian", "FedOpt", "FedTrimmedMean", "Strategy", "Update", "uses_only_mean"]
