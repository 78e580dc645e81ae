"""Coordinator, helper and client: each a pure state machine and a thin process around it."""
