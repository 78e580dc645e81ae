"""A live split-learning runtime."""
