"""The plan of a live round. Start at `planner.plan_round`.

`costs` prices a client's plan, `simulation` plays a round at those prices, and `uncontended` bounds it by formulas.
`search` finds cuts, codecs and helpers among the `options`. `improvement` then tries the moves that `built_in` lists.

So `auto` drops the options that another beats in every respect, searches a smooth `surrogate` of the round's time, and
confirms the best proposals in the simulation. It then tries more exact codecs, other dispatch rules, the assignments of
the paper's planners, micro-batches and workers, and keeps each change that gains its margin. `exact` also solves one
batch at the cuts that were found, which does not prove the round optimal.
"""
