"""Asking `_planning` for each round's plan, with what the fleet has measured so far."""
