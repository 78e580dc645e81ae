"""The user's model: building it, cutting its step into layers, and showing that these train as the whole does."""
