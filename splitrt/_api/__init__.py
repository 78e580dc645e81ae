"""The public functions, which `splitrt` re-exports."""
