"""A run of layers as a device holds and calls it."""
