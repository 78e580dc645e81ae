"""The file formats behind `splitrt.data`, one to a module."""

from splitrt._data.formats import cifar, folder, idx, npz

__all__ = ["cifar", "folder", "idx", "npz"]
