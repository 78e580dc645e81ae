"""Testbed workbooks, read into fleet files. Start at `reader`."""
