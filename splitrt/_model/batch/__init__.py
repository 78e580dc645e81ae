"""Batches without their values: describing one, naming its fields, and making up another like it."""
