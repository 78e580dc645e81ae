"""A run folder in; HTML, a trace and a CSV out."""
