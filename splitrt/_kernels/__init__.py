"""Other ways to compute a layer with PyTorch's own operations, and choosing the fastest on a device.

`torch.compile` is not among them: on one core it took a minute for ResNet-18's part-2, which then ran no faster.
"""
