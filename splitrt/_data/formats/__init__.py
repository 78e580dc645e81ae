"""The file formats behind `splitrt.data`, one to a module."""

from splitrt._data.formats import cifar, csv, folder, idx, npz

__all__ = ["cifar", "csv", "folder", "idx", "npz"]
