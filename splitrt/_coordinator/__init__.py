"""The coordinator: who may join, who does what, and when a round counts."""
