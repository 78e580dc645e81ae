"""The one home of what each client keeps from round to round: personal weights, and its rule's and codec's state.

Between rounds it lies in the run folder alone. Devices get their share with each order and return it with the update,
so it follows the cuts and the helper, and work that does not count leaves no trace in it.
"""

from collections import Counter
from collections.abc import Iterable, Mapping

from splitrt._coordinator.aggregation.global_model import GlobalModel
from splitrt._coordinator.rounds.wave import Upload
from splitrt._runs.checkpoints import writing
from splitrt._runs.client_states import LOCAL, StateFiles, client_key
from splitrt._training.fedavg import Share, State, fedavg
from splitrt._transport.blobs import Blob
from splitrt._transport.messages import Serve, Train
from splitrt.codecs._wire import decode, plain

_RULE = "rule/"
#: By whether it is a helper's. Each side encodes in one direction of each cut.
_CODEC = {False: "client's codec/", True: "helper's codec/"}


class ClientStates:
    """Knows each client's latest state by its digest, and reads it only to send it."""

    def __init__(
        self, model: GlobalModel, files: StateFiles, digests: Mapping[str, str], *, rule_binds: bool = False
    ) -> None:
        self.model, self._files, self.digests = model, files, dict(digests)
        #: The strategy's, for the round under way.
        self.broadcast: State = {}
        #: The largest sizes in the latest round: of each parameter's entry, and of a codec's state on either side.
        #: None if the rule may keep state, and this process has yet to see it.
        self.rule_bytes: Counter[str] | None = None if rule_binds else Counter()
        self.codec_bytes: Counter[bool] = Counter()

    def blobs(self, order: Train | Serve) -> list[Blob]:
        """The trained weights that a device needs for this order, and all that it is to hold of its clients' states."""
        model, on_helper = self.model, isinstance(order, Serve)
        shared: dict[str, None] = {}
        told: State = {}
        blobs = []
        for placement in order.placements if isinstance(order, Serve) else [order.placement]:
            client, (names, _) = placement.client, model.names([placement], on_helper)
            digest = placement.personal and self.digests.get(client_key(client))
            state = self._files.read(digest) if digest else {}
            for name in names:
                if placement.personal and name in model.local:
                    blobs.append(plain(state.get(LOCAL + name, model.state[name]), name, client=client * on_helper))
                else:
                    shared[name] = None
            if not order.validates:
                told |= {name: self.broadcast[name] for name in names if name in self.broadcast}
                blobs += [plain(state[_RULE + name], name, "rule", client) for name in names if _RULE + name in state]
                blobs += [plain(each, name, "codec", client) for name, each in _under(_CODEC[on_helper], state).items()]
        return [*model.blobs(shared), *blobs, *(plain(each, name, "broadcast") for name, each in told.items())]

    def take(self, number: int, uploads: Iterable[Upload]) -> State:
        """Store the new states of the clients that count in this round. Returns the mean of their personal weights."""
        states: dict[str, State] = {}
        samples = {}
        for upload in uploads:
            for placement in upload.placements:
                states.setdefault(placement.client, {})
                samples[placement.client] = placement.samples
            prefixes = {"weight": LOCAL, "rule": _RULE, "codec": _CODEC[upload.device not in samples]}
            for blob in upload.blobs:
                layout = blob.layout
                if layout.kind != "weight" or layout.name in self.model.local:
                    states[layout.client or upload.device][prefixes[layout.kind] + layout.name] = decode(blob).tensor
        self.rule_bytes, self.codec_bytes = Counter(), Counter()
        for client, state in states.items():
            if state:
                with writing(self._files.folder):
                    self.digests[client_key(client)] = self._files.write(number, state)
            else:
                self.digests.pop(client_key(client), None)
            self.rule_bytes |= Counter({name: each.nbytes for name, each in _under(_RULE, state).items()})
            for side, prefix in _CODEC.items():
                self.codec_bytes |= Counter({side: sum(each.nbytes for each in _under(prefix, state).values())})
        shares = (
            Share(name, tensor, samples[client])
            for client in sorted(states)
            for name, tensor in _under(LOCAL, states[client]).items()
        )
        return fedavg({name: self.model.state[name] for name in self.model.local}, shares)


def _under(prefix: str, state: State) -> State:
    return {key.removeprefix(prefix): tensor for key, tensor in state.items() if key.startswith(prefix)}
