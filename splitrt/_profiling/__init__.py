"""Devices and links in, plain numbers out.

A device trains the layers that it may be given on made-up weights and values, so it needs none of the model's weights
to be timed. Those times are cached. Links are timed in every run, since a network changes.
"""
