"""The plan of a live round. Start at `planner.plan_round`.

`costs` prices a client's plan, `simulation` plays a round at those prices, and `uncontended` bounds it by formulas.
`search` finds cuts, codecs and helpers among the `options`. `improvement` then tries the moves that `built_in` lists.
"""
