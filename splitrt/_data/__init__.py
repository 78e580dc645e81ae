"""Read, partition and batch data."""
