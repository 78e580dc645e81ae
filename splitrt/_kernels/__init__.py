"""Other ways to compute a layer with PyTorch's own operations, and choosing the fastest on a device."""
