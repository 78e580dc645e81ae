"""Before the first round: cutting the model for the clients' data, and judging that data."""
