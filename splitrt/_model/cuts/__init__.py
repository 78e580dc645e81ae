"""Which layers a step has, and between which of them it may be cut. Start at `cutter`."""
