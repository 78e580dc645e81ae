"""Numbers in, a plan out, with no torch.

Two problems are solved here, and a planner's name, such as `auto`, stands for the same method's version in each:

- `paper` is the paper's problem: one batch, five task times per client, and no shared links. It is small enough for
  proofs, and gives a `Plan`.
- `round` is a live round: many batches, codecs, shared links, optimizer steps and the transfer of weights. Only a
  simulation can time it. It gives a `RoundPlan`, and asks `paper` for the assignments of the paper's planners.

`calibration` corrects the profiles that `round` plans from. `offline` picks the problem that a file describes.
"""
