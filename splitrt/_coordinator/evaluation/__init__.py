"""How good a global model is, which is the best, and when the run has trained enough."""
