"""The paper's problem: the cuts, helpers and order of tasks that end one batch soonest. Start at `planner`.

`auto` and `exact` start from a quick bound and any assignment that fits. While the best schedule is above the bound,
`optimise` raises the bound by `lagrangian` prices, lets `construct` place the clients by those prices, and improves on
that by `annealing` and, if the choices are few, by `cpsat`. It also tries the paper's `baselines`, and keeps the best.
"""
