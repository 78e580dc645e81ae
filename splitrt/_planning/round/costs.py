"""What each task and transfer of a round costs when nothing else is in its way.

`Costs.timings` takes either one pair of cuts or arrays of them, so the search and the simulation share it.
"""

from collections import Counter
from collections.abc import Collection, Mapping
from functools import cached_property
from itertools import pairwise

import numpy as np
from msgspec.structs import astuple

from splitrt._algorithm.codec_choice import FROZEN_CODEC, CodecChoice
from splitrt._algorithm.plan import Choices, ClientPlan
from splitrt._planning.cuts import CutTable, as_for
from splitrt._planning.round.activation_cache import CacheHits, CacheModel
from splitrt._planning.round.layer_sums import DeviceSums, LayerSums
from splitrt._planning.round.network import coordinator_paths, helper_paths, media_by_client
from splitrt._planning.round.task_slices import Coding, Division, Stages, TaskSlice, TaskSlices, slices_of, stages_of
from splitrt._planning.round.timing import ClientTiming, TaskCost, Value, Workload
from splitrt._types.profiles import ClientProfile, CodecCost, DeviceProfile, FleetProfile, HelperProfile, RoundProfile

#: By device: the layers whose frozen weights it has already.
Held = Mapping[str, Collection[int]]

MB = 1e6
#: Adding one more client's gradient to a shared step is assumed to cost this share of the step.
ADDING_SHARE = 0.15
_FREE_CODEC = CodecCost(0.0, 0.0)


def install_ms(device: DeviceProfile, size_bytes: Value) -> Value:
    return device.install_ms + device.install_ms_per_mb * size_bytes / MB


def collect_ms(device: DeviceProfile, size_bytes: Value) -> Value:
    return device.collect_ms + device.collect_ms_per_mb * size_bytes / MB


class Costs:
    """The cost model's view of one fleet, indexed for quick answers. The fleet must not change meanwhile.

    With `overlapped`, the timings are lower bounds for any number of micro-batches. With `looks_ahead`, those of a
    client whose activations may be kept are the means over the rounds that are left, so that a dear first pass is
    weighed against the cheap ones after it.
    """

    def __init__(self, fleet: FleetProfile, held: Held, *, overlapped: bool = False, looks_ahead: bool = False) -> None:
        self._overlapped, self._looks_ahead = overlapped, looks_ahead
        self.fleet, self.held = fleet, held
        self.round = fleet.round or RoundProfile(pace="lockstep")
        self.lockstep = self.round.pace == "lockstep"
        self.codecs = self.round.codecs or ["none"]
        self.clients = {client.name: client for client in fleet.clients}
        self.helpers = {helper.name: helper for helper in fleet.helpers}
        self.workloads = {client.name: Workload.of(client, self.round.accumulate) for client in fleet.clients}
        devices: list[ClientProfile | HelperProfile] = [*fleet.clients, *fleet.helpers]
        self.media = media_by_client(fleet)
        crowds = Counter(self.media[name].name for name in self.clients if name in self.media)
        #: By client on a medium: how many others of this round are on it.
        self.neighbours = {name: crowds[self.media[name].name] - 1 for name in self.clients if name in self.media}
        #: By device: to the coordinator, and back.
        self.coordinator_paths = {
            each.name: coordinator_paths(fleet, each, self.media.get(each.name)) for each in devices
        }
        self._sums = {each.name: DeviceSums(each, fleet.layers, held.get(each.name, ())) for each in devices}
        self._weights = LayerSums(layer.weight_bytes + layer.state_bytes for layer in fleet.layers)
        self._own_state = LayerSums(layer.local_bytes + layer.state_bytes for layer in fleet.layers)
        self._broadcast = LayerSums(layer.broadcast_bytes for layer in fleet.layers)
        self._raw_mb = np.array([astuple(layer.raw_size) for layer in fleet.layers]).T / MB
        self._has_gradient = np.array([layer.gradient_bytes != 0 for layer in fleet.layers])
        self._cache = CacheModel(fleet)
        self._own_fleets: dict[str, FleetProfile] = {}
        self._sizes: dict[tuple[str, str], np.ndarray] = {}
        self._timings: dict[tuple[str, ClientPlan], ClientTiming] = {}
        self._slices: dict[tuple[str, ClientPlan], tuple[TaskSlices, ...]] = {}
        self._transfers: dict[tuple[str, tuple[tuple[int, int], ...]], tuple[float, float]] = {}
        divisible = any(layer.divisible for layer in fleet.layers)
        #: Whether any client could be given micro-batches.
        self.may_divide = self.round.pipeline and self.round.most_micro_batches > 1 and divisible

    @cached_property
    def with_overlap(self) -> "Costs":
        return Costs(self.fleet, self.held, overlapped=True, looks_ahead=self._looks_ahead)

    @cached_property
    def cut_table(self) -> CutTable:
        return CutTable(self.fleet)

    def fleet_for(self, client: str) -> FleetProfile:
        """With the memory that the layers need for this client's batches."""
        if client not in self._own_fleets:
            self._own_fleets[client] = as_for(self.fleet, self.clients[client])
        return self._own_fleets[client]

    def can_serve(self, helper: str, a: Value, b: Value) -> Value:
        sums = self._sums[helper]
        return sums.forward.measured(a, b) & sums.backward.measured(a, b)

    def division(self, choice: ClientPlan) -> Division:
        return Division.of(self.fleet.layers, choice, self.round.most_micro_batches)

    def micro_batch_counts(self, choice: ClientPlan) -> tuple[int, int]:
        """How many micro-batches cross the first cut, and the second."""
        return (1, 1) if choice.micro_batches == 1 else self.division(choice).counts

    def timing(self, client: str, choice: ClientPlan) -> ClientTiming:
        """With plain floats, which the simulation adds up several times faster than NumPy's."""
        if (client, choice) not in self._timings:
            timing = self.timings(client, choice.helper, choice.codec, *choice.cuts, keeps=choice.micro_batches == 1)
            numbers = {name: value.item() for name, value in timing._asdict().items() if isinstance(value, np.generic)}
            numbers["tasks"] = tuple(TaskCost(*map(float, task)) for task in timing.tasks)
            numbers["send_bytes"] = tuple(map(float, timing.send_bytes))
            if self.micro_batch_counts(choice) != (1, 1):
                self._slices[client, choice] = slices = self._divided(client, choice)
                numbers |= {"tasks": tuple(map(_in_all, slices)), "overlapped": True}
            self._timings[client, choice] = timing._replace(**numbers)
        return self._timings[client, choice]

    def slices(self, client: str, choice: ClientPlan) -> tuple[TaskSlices, ...]:
        """Those of T1 to T5."""
        timing = self.timing(client, choice)
        if (client, choice) not in self._slices:
            pairs = zip(timing.tasks, (0.0, 0.0, timing.t3_deferrable_ms, timing.t4_deferrable_ms, 0.0), strict=True)
            self._slices[client, choice] = tuple(((TaskSlice(*task, ms, gives=True),),) for task, ms in pairs)
        return self._slices[client, choice]

    def timings(
        self, name: str, helper_name: str, codec: CodecChoice, a: Value, b: Value, *, keeps: bool = True
    ) -> ClientTiming:
        """Without `keeps`, as for micro-batches, no activations are kept on the helper."""
        if not helper_name:
            # As if part-3 were the whole model: T3 and its step do all the work, and nothing crosses a cut.
            a = b = 0 * a
        client, own, workload = self.clients[name], self._sums[name], self.workloads[name]
        codec_on_client, codec_on_helper = self.round.codec_state_bytes if helper_name else (0, 0)
        client_bytes = self._weights.ends(a, b) + codec_on_client
        frozen_bytes, decode_ms = self.frozen_transfer(name, codec.rounds_frozen, a, b)
        t3_ms = own.forward.last(b) + client.loss_ms + own.backward.last(b)
        on_client = ClientTiming(
            (TaskCost(), TaskCost(), TaskCost(client.task_ms, t3_ms), TaskCost(), TaskCost()),
            client_bytes,
            frozen_bytes + self._broadcast.ends(a, b),
            decode_ms,
            finish_ms=collect_ms(client, client_bytes) + self.coordinator_paths[name][0].uncontended_ms(client_bytes),
            part3_step_ms=own.step_ms(b, -1),
        )
        if not helper_name:
            return on_client

        helper, other = self.helpers[helper_name], self._helper_sums(helper_name, client)
        back_a, back_b = self._has_gradient[a - 1], self._has_gradient[b - 1]
        batches_ahead = workload.shares * self._rounds_ahead(name)
        hits = self._cache.hits(client, helper, a, b, batches_ahead) if keeps else CacheHits()
        rerun_layers = client.repetition.rerun_layers if client.repetition else 0
        t1_ms = own.forward.first(a) - hits.uncomputed * own.forward.middle(rerun_layers, a)
        codec_ms = [sum(decode) + sum(encode) for decode, encode in self._codings(client, helper, codec, a, b, hits)]
        sizes = [self._encoded_bytes(client, each) for each in codec.sends]
        part1_step_ms, part2_step_ms = back_a * own.step_ms(0, a), back_b * other.step_ms(a, b)
        up, down = helper_paths(client, helper, self.media.get(name))
        return on_client._replace(
            tasks=(
                TaskCost(client.task_ms, t1_ms, codec_ms[0]),
                TaskCost(helper.task_ms, other.forward.middle(a, b), codec_ms[1]),
                TaskCost(client.task_ms, t3_ms, codec_ms[2]),
                TaskCost(back_b * helper.task_ms, back_b * other.backward.middle(a, b), codec_ms[3]),
                TaskCost(back_a * client.task_ms, back_a * own.backward.first(a), codec_ms[4]),
            ),
            send_bytes=(
                sizes[0][0, a - 1] * (1 - hits.unsent),
                sizes[1][0, b - 1],
                sizes[2][1, b - 1] * back_b,
                sizes[3][1, a - 1] * back_a,
            ),
            up=up,
            down=down,
            has_t5=back_a,
            part1_step_ms=part1_step_ms,
            part2_step_ms=part2_step_ms,
            helper_step_ms=workload.steps_per_batch * part2_step_ms * (ADDING_SHARE if self.round.shares_part2 else 1),
            client_step_ms=workload.steps_per_batch * (part1_step_ms + self.round.clips_norm * on_client.part3_step_ms),
            helper_bytes=self._weights.middle(a, b) + codec_on_helper,
            helper_frozen_bytes=other.frozen.middle(a, b) + self._broadcast.middle(a, b),
            helper_own_bytes=self._own_state.middle(a, b) + codec_on_helper,
            t3_deferrable_ms=self.round.pipeline * own.deferrable.last(b),
            t4_deferrable_ms=self.round.pipeline * back_b * other.deferrable.middle(a, b),
            overlapped=self._overlapped,
            unsent_share=hits.unsent,
        )

    def frozen_transfer(self, client: str, is_rounded: bool, a: Value, b: Value) -> tuple[Value, Value]:
        """The bytes of the frozen weights that the client lacks at these cuts, and the time to decode them."""
        own, rounds_ahead = self._sums[client], self._rounds_ahead(client)
        exact_bytes = own.frozen.ends(a, b) / rounds_ahead
        if not is_rounded:
            return exact_bytes, 0.0
        decode_ms = exact_bytes / MB * own.profile.codecs.get(FROZEN_CODEC, _FREE_CODEC).decode_ms_per_mb
        return own.rounded.ends(a, b) / rounds_ahead, decode_ms

    def helper_transfers(self, helper: str, choices: Choices) -> tuple[float, float]:
        """The bytes of a helper's `weights` and of its `update`."""
        cuts = tuple(each.cuts for each in choices.values() if each.helper == helper)
        if (helper, cuts) in self._transfers:  # Every simulation asks, and the answer takes a pass over the layers.
            return self._transfers[helper, cuts]
        copies = Counter(index for each in cuts for index in range(*each))
        held = self.held.get(helper, ())
        weights_bytes = update_bytes = float(len(cuts) * self.round.codec_state_bytes[1])
        for index, count in sorted(copies.items()):
            layer = self.fleet.layers[index]
            shared, own = layer.weight_bytes - layer.local_bytes, count * (layer.local_bytes + layer.state_bytes)
            weights_bytes += shared + own + layer.broadcast_bytes + (0 if index in held else layer.frozen_bytes)
            is_averaged = self.round.pre_average and count > 1
            update_bytes += shared * (self.round.update_width if is_averaged else count) + own
        self._transfers[helper, cuts] = weights_bytes, update_bytes
        return weights_bytes, update_bytes

    def _divided(self, name: str, choice: ClientPlan) -> tuple[TaskSlices, ...]:
        client, helper, (a, b) = self.clients[name], self.helpers[choice.helper], choice.cuts
        division = self.division(choice)
        stages = stages_of(
            division, choice.cuts, self._sums[name], self._helper_sums(helper.name, client), client.loss_ms
        )
        tasks_ms = [client.task_ms, helper.task_ms, client.task_ms, helper.task_ms, client.task_ms]
        for task, cut in ((3, b), (4, a)):
            if not self._has_gradient[cut - 1]:  # Then T4 or T5 only passes its messages on.
                stages[task], tasks_ms[task] = Stages(TaskSlice(), stages[task].core and TaskSlice(), TaskSlice()), 0.0
        at_a, at_b = division.counts
        counts = pairwise((1, at_a, at_b, at_b, at_a, 1))
        codings = self._codings(client, helper, choice.codec, a, b, CacheHits())
        return tuple(map(slices_of, stages, tasks_ms, counts, codings))

    def _codings(
        self, client: ClientProfile, helper: DeviceProfile, codec: CodecChoice, a: Value, b: Value, hits: CacheHits
    ) -> list[tuple[Coding, Coding]]:
        """For T1 to T5, the decoding of what the task gets and the encoding of what it sends."""
        (out_a, grad_a), (out_b, grad_b) = (self._raw_mb[:, cut - 1] * client.batch_share for cut in (a, b))
        sizes_mb = out_a * (1 - hits.unsent), out_b, grad_b, grad_a
        decodings: list[Coding] = [(0.0, 0.0)]
        encodings: list[Coding] = []
        for name, size_mb, devices in zip(codec.sends, sizes_mb, [(client, helper), (helper, client)] * 2, strict=True):
            sender, receiver = (device.codecs.get(name, _FREE_CODEC) for device in devices)
            encodings.append(((size_mb > 0) * sender.encode_ms, size_mb * sender.encode_ms_per_mb))
            decodings.append(((size_mb > 0) * receiver.decode_ms, size_mb * receiver.decode_ms_per_mb))
        return list(zip(decodings, [*encodings, (0.0, 0.0)], strict=True))

    def _helper_sums(self, helper: str, client: ClientProfile) -> DeviceSums:
        return self._sums[helper] if client.time_share == 1 else self._sums[helper].for_batches(client.time_share)

    def _rounds_ahead(self, client: str) -> int:
        repetition = self.clients[client].repetition
        return repetition.rounds_left if repetition and self._looks_ahead else 1

    def _encoded_bytes(self, client: ClientProfile, codec: str) -> np.ndarray:
        """By layer: a row for the outputs, and one for their gradients."""
        if (client.name, codec) not in self._sizes:
            self._sizes[client.name, codec] = np.array(list(map(astuple, client.sizes(self.fleet.layers, codec)))).T
        return self._sizes[client.name, codec]


def _in_all(slices: TaskSlices) -> TaskCost:
    costs = [(each.fixed_ms, each.compute_ms, each.codec_ms) for taken in slices for each in taken]
    return TaskCost(*map(sum, zip(*costs, strict=True)))
