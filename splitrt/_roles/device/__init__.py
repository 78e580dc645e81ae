"""Clients and helpers: a state machine each, the work that it directs, and the process around both."""
