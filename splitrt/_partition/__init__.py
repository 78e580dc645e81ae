"""Build, trace and cut a model."""
