"""`splitrt audit`: what a helper could learn from a job, found by probing the model and data on this machine."""
