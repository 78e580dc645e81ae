"""Learning from finished rounds how far the profiles are off. Start at `learner`."""
