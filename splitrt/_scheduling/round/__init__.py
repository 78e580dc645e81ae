"""Whole rounds: the cost model, the planner that minimises it, and what is learned from finished rounds."""
