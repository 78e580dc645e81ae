"""Experiments on the model before training, with plain PyTorch as the measure."""
