"""Numbers in, a plan out, with no torch.

Two problems are solved here, and a planner's name, such as `auto`, stands for the same method's version in each:

- `batch` is the paper's problem: one batch, five task times per client, and no shared links. It is small enough for
  proofs, and gives a `Plan`.
- `round` is a live round: many batches, codecs, shared links, optimizer steps and the transfer of weights. Only a
  simulation can time it. It gives a `RoundPlan`, and asks `batch` for the assignments of the paper's planners.

Both have a `planner`, `baselines`, `bounds` and `explain` module, with the same job in each. `calibration` corrects the
profiles that `round` plans from. Beside them stands what they share: legal cuts and their memory (`cuts`), the
planners' names and the public plan (`plan`), and what is said about a plan (`explanation`). The dispatch rules, with
Algorithm 1, are in `splitrt._algorithm.dispatch`, because the live helper follows them too. `offline` picks the problem
that a file describes.
"""
