"""The version of splitrt."""

__version__ = "0.1.0"
