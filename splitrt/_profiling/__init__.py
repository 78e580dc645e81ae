"""Devices and links in, plain numbers out."""
