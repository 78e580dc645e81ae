"""A live round: its cost model (`costs`, `simulation`), and the planning that minimises it. Start at `planner`."""
