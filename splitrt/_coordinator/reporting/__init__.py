"""Telling the terminal, the callbacks and the operator what happens."""
