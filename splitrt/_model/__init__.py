"""Build a model, cut its training step into layers, and show that the layers train as the whole does."""
