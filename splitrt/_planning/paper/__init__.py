"""The paper's problem: the cuts, helpers and order of tasks that end one batch soonest. Start at `planner`."""
