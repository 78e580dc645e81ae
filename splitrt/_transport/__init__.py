"""Messages, channels, sockets and keys. The only importer of zmq, and no importer of torch.

A device enrols by a call, and then exchanges `messages` over its channels. These are the rules between messages:

- A wave's messages carry its number, and those of any other wave are ignored.
- A batch is `Activations` there and back, and then `Gradients` there and back. With staleness the next `Activations`
  follow at once, and the helper still answers in that order.
- Micro-batches come in order, and together keep to the size limit of one message. The sender of activations decides
  how many there are, and their gradients come back in the same ones.
- Replayed batches are numbered on from the fresh ones. The helper sends their `Activations` unasked, its `Gradients`
  have no tensors, and no `BatchDone` follows.
- With kept activations, a client sends only the samples that its helper lacks. A last tensor gives each sample's slot.
- A client's state travels as further tensors of `Train`, `Serve` and `TrainedWeights`. The helper's key to a codec's
  state follows the tensors of the client's first `Activations` in a wave.
- `Collect` names exactly the clients that have delivered. It comes by another connection than a client's last
  `GradientNorm`, and so can overtake it. The helper then waits, and rejects that client's copy if it is lost meanwhile.
- After a `Hold`, the next `Train` or `Serve` makes a device `Fetch` the frozen weights that it lacks. It puts off every
  other message until their `Pieces` have come.
"""
