"""The processor and the memory that a process computes with."""
