"""A round under way, its waves, and the record that is kept of it."""
