"""Corrects the profiles with what finished rounds measured."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from math import inf
from statistics import median
from typing import TypeVar

from msgspec.structs import replace

from splitrt._algorithm.plan import RoundPlan
from splitrt._planning.calibration.evidence import (
    Key,
    helper_shares,
    late_slowdown,
    share_key,
    size_ratios,
    work_ratios,
)
from splitrt._planning.calibration.link_changes import LinkEvidence, link_evidence
from splitrt._planning.calibration.links import with_links
from splitrt._planning.calibration.speeds import Speeds
from splitrt._planning.calibration.trend import Trend
from splitrt._planning.round.costs import MB, Costs
from splitrt._planning.round.critical_path import begins_batch, critical_path, may_end_batch, time_by_resource
from splitrt._planning.round.predict import predict
from splitrt._planning.round.shared_cores import CoreClock
from splitrt._types.profiles import ClientProfile, DeviceProfile, Encoded, FleetProfile, HelperProfile, Times
from splitrt._types.spans import COORDINATOR, Span

D = TypeVar("D", bound=DeviceProfile)

#: How far off a value is an outlier. A busy or warm processor wanders by less, and tends to stay where it went.
_TOLERANCE = 0.35
_TOLERANCES = {"jitter": 1.0, "skew": 2.0, "latency": 0.5, "stretch": 0.12, "medium": 0.15}
#: A first install that takes this many times as long as predicted has paid for something that will not come again.
_FIRST_CALL = 2.5
#: Longer gaps in a device's first round are more likely a stall, as for an import, than the way that rounds go.
_MOST_FIRST_STRETCH = 1.2
#: The median of fewer clients than this could be one odd device's.
_LEAST_PEERS = 3


class Learner:
    """Learns from each finished round how far the profiles are off, and corrects them for the next.

    It holds ratios of measured to profiled, so `observe` and `adjust` both take the fleet as profiled. That fleet has
    only the round's clients: what is known about the others is kept until they are sampled again.
    """

    def __init__(self) -> None:
        self._trends: dict[Key, Trend] = {}
        self._speeds = Speeds(_TOLERANCE)
        self._media_before: dict[Key, float] = {}
        self._seen: set[str] = set()
        self._seen_clients: set[str] = set()
        self._stretches = _fresh_stretches()

    def observe(self, fleet: FleetProfile, plan: RoundPlan, spans: Sequence[Span]) -> None:
        """Learn from one round. Spans of devices that the fleet or the plan lacks are ignored."""
        expected = {key: trend.value for key, trend in self._trends.items()}
        costs = Costs(fleet := _with_helper_shares(fleet, expected), {})
        choices = {
            client: choice
            for client, choice in plan.choices.items()
            if client in costs.clients and (choice.is_unsplit or choice.helper in costs.helpers)
        }
        present = {*choices, *(choice.helper for choice in choices.values()), COORDINATOR, ""}
        spans = as_run = [span for span in spans if {span.device, span.client, span.sender} <= present]
        predicted = plan.spans
        if cores := costs.round.shared_cores:  # The waits for a core are no news about a device or a link.
            spans, predicted = (CoreClock(each, cores, to_shared=False).spans() for each in (as_run, predicted))
        new = {span.device for span in spans} - self._seen
        self._seen |= new
        self._seen_clients |= new & choices.keys()

        work = defaultdict(list)
        for span in spans:
            if not span.sender:
                work[span.device].append(span)
        for name in new - {COORDINATOR}:
            work[name] = _without_first_calls(work[name], predicted)
        shares: dict[Key, float] = {}
        for helper in fleet.helpers:
            work[helper.name] = _as_on_all_threads(work[helper.name], helper, plan)
            if any(client.batch_share != 1 for client in fleet.clients):
                shares |= helper_shares(costs, choices, helper, work[helper.name])
        if shares:
            costs = Costs(fleet := _with_helper_shares(fleet, shares), {})
        sizes = size_ratios(costs, choices, spans)
        links = link_evidence(fleet, [span for span in spans if span.sender], expected)
        ratios = shares | sizes | links.ratios | self._without_stalls(links) | _average_ratio(costs, spans)
        for device in (*fleet.clients, *fleet.helpers):
            ratios |= work_ratios(costs, choices, device, work[device.name])
        speeds = {str(key[0]): ratio for key, ratio in ratios.items() if key[1] == "speed"}
        self._speeds.add(speeds, new, 1.0 if new else late_slowdown(costs, spans))
        for key, ratio in (ratios | links.changes).items():
            if key[1] == "speed":
                continue
            has_moved = key[1] == "medium" and abs(ratio / expected.get(key, ratio) - 1) > _TOLERANCES["medium"]
            # Sizes are counted, not timed: they drift with training but have no noise to smooth.
            if key not in self._trends or key in sizes or key in links.changes or has_moved:
                self._trends[key] = Trend(_TOLERANCES.get(str(key[1]), _TOLERANCE))
            self._trends[key].add(ratio, provisional=key[0] in new or key in links.changes)

        if moved := [key for key in links.changes if key[1] == "medium"]:
            # What TCP loses at one rate says little about another.
            self._stretches = _fresh_stretches()
            for trend in self._stretches:
                trend.add(1.0)
            if any(links.changes[key] != links.ratios[key] for key in moved):  # The round did not run at the new rate.
                return
        finished = {span.sender for span in spans if span.kind == "update"}
        everyone = costs.clients.keys()
        one_plan_for_all = plan.cuts.keys() == everyone and choices.keys() == everyone
        if not (one_plan_for_all and finished >= everyone and work[COORDINATOR]):
            return
        # A medium's rate is noisy, and the stretch must suit the rate that it will be used with.
        media = {key: self._trends[key].value for key in ratios if key[1] == "medium"}
        as_found = _stretched(_corrected(fleet, ratios | media), 1.0, 1.0)
        if not new:
            stretches = _stretches(as_found, plan, as_run)
        elif cores:  # Others use a device's gaps, so only the total tells.
            of_round, of_batch = _stretches(as_found, plan, as_run)
            stretches = min(_MOST_FIRST_STRETCH, of_round), min(_MOST_FIRST_STRETCH, of_batch)
        elif plan.spans_complete and plan.predicted_ms:
            # First calls distort the total, but not the gaps between spans.
            gaps_ms = max(0.0, _gaps_ms(spans) - _gaps_ms(plan.spans))
            stretch = min(_MOST_FIRST_STRETCH, 1 + gaps_ms / plan.predicted_ms)
            stretches = (stretch, stretch)
            if media:  # Nor do they distort the time on a medium, where the gaps tell little.
                on_media_ms = sum(ms for each, ms in time_by_resource(spans, fleet).items() if each.kind == "medium")
                whole = min(_MOST_FIRST_STRETCH, _stretches(as_found, plan, spans)[0])
                stretches = (stretch + (whole - stretch) * on_media_ms / max(span.end_ms for span in spans),) * 2
        else:
            return
        for trend, stretch in zip(self._stretches, stretches, strict=True):
            trend.add(stretch, provisional=bool(new))

    def adjust(self, fleet: FleetProfile) -> FleetProfile:
        """The fleet as the next round is expected to find it."""
        ratios = {key: trend.value for key, trend in self._trends.items()}
        ratios |= {(name, "speed"): ratio for name, ratio in self._speeds.expected().items()}
        fleet = _corrected(fleet, ratios | self._for_newcomers(fleet, ratios))
        return _stretched(fleet, *(trend.value for trend in self._stretches))

    def forget(self, device: str) -> None:
        """For a device that has left or has been profiled again."""
        self._trends = {key: trend for key, trend in self._trends.items() if key[0] != device}
        self._speeds.forget(device)
        self._seen.discard(device)
        self._seen_clients.discard(device)

    def _without_stalls(self, links: LinkEvidence) -> dict[Key, float]:
        """A stalled connection makes a medium look slower and never faster, so the better of two rounds counts."""
        media = {key: ratio for key, ratio in links.ratios.items() if key[1] == "medium"}
        better = {key: min(ratio, self._media_before.get(key, 1.0)) for key, ratio in media.items()}
        self._media_before |= {key: links.changes.get(key, ratio) for key, ratio in media.items()}
        return better

    def _for_newcomers(self, fleet: FleetProfile, ratios: Mapping[Key, float]) -> dict[Key, float]:
        """When clients are sampled, one that has not trained yet gets the median correction of those that have.

        Otherwise what all profiles get wrong alike would spoil the predictions until every client has had a turn.
        """
        clients = {client.name for client in fleet.clients}
        newcomers, resting = clients - self._seen_clients, self._seen_clients - clients
        if not (newcomers and resting) or len(self._seen_clients) < _LEAST_PEERS:
            return {}
        by_quantity = defaultdict(list)
        for key, ratio in ratios.items():
            if key[0] in self._seen_clients:
                by_quantity[key[1:]].append(ratio)
        usual = {quantity: median(seen) for quantity, seen in by_quantity.items() if len(seen) >= _LEAST_PEERS}
        return {(client, *quantity): ratio for client in newcomers for quantity, ratio in usual.items()}


def _fresh_stretches() -> tuple[Trend, Trend]:
    """Of a round, and of a lockstep batch."""
    return Trend(_TOLERANCES["stretch"]), Trend(_TOLERANCES["stretch"])


def _without_first_calls(spans: list[Span], predicted: Sequence[Span]) -> list[Span]:
    """A device's first batch pays once for fresh memory and kernel choices. Its first install may pay for imports."""
    # With accumulation the first step comes after a later batch than the first.
    batches = defaultdict(set)
    for span in spans:
        batches[span.kind, span.client].add(span.batch)
    firsts = {work: min(numbers) for work, numbers in batches.items() if len(numbers) > 1}
    installs_ms = {(s.device, s.client): s.end_ms - s.start_ms for s in predicted if s.kind == "install"}

    def is_typical(span: Span) -> bool:
        if span.kind == "install":
            return span.end_ms - span.start_ms <= _FIRST_CALL * installs_ms.get((span.device, span.client), inf)
        return span.batch != firsts.get((span.kind, span.client))

    return list(filter(is_typical, spans))


def _as_on_all_threads(spans: list[Span], helper: HelperProfile, plan: RoundPlan) -> list[Span]:
    """A profile is of one task at a time, so the slowdown that workers are known to bring is no news about it."""
    dispatch = plan.dispatch.get(helper.name)
    if not (helper.concurrency and dispatch and dispatch.workers):
        return spans
    slowdown = helper.concurrency.slowdown

    def shortened(span: Span) -> Span:
        length_ms = (span.end_ms - span.start_ms) / slowdown
        return replace(span, end_ms=span.start_ms + length_ms, codec_ms=span.codec_ms / slowdown)

    return [span if span.kind in ("install", "collect") else shortened(span) for span in spans]


def _average_ratio(costs: Costs, spans: Sequence[Span]) -> dict[Key, float]:
    measured_ms = sum(span.end_ms - span.start_ms for span in spans if span.kind == "average")
    profiled_ms = costs.round.average_ms_per_mb * sum(span.size_bytes for span in spans if span.kind == "update") / MB
    return {(COORDINATOR, "average"): measured_ms / profiled_ms} if measured_ms and profiled_ms else {}


def _gaps_ms(spans: Sequence[Span]) -> float:
    path = critical_path(spans)
    return path[-1].end_ms - sum(span.end_ms - span.start_ms for span in path)


def _stretches(fleet: FleetProfile, plan: RoundPlan, spans: Sequence[Span]) -> tuple[float, float]:
    """What is left once every span has its measured length: the gaps that the runtime leaves between them."""
    costs = Costs(fleet, plan.held)
    round_ms, batch_ms = predict(costs, plan.choices, plan.dispatch)
    stretch = max(span.end_ms for span in spans) / round_ms if round_ms else 1.0
    batches = [span for span in spans if begins_batch(span) or may_end_batch(span)]
    if not (batch_ms and batches):
        return stretch, 1.0
    first, last = min(batches, key=lambda span: span.start_ms), max(batches, key=lambda span: span.end_ms)
    signals_ms = sum(costs.coordinator_paths[span.client][0].latency_ms for span in (first, last))
    return stretch, (last.end_ms - first.start_ms + signals_ms) / (last.batch + 1) / batch_ms


def _stretched(fleet: FleetProfile, stretch: float, batch_stretch: float) -> FleetProfile:
    return replace(fleet, round=fleet.round and replace(fleet.round, stretch=stretch, batch_stretch=batch_stretch))


def _corrected(fleet: FleetProfile, ratios: Mapping[Key, float]) -> FleetProfile:
    average = ratios.get((COORDINATOR, "average"), 1.0)
    fleet = _with_helper_shares(with_links(fleet, ratios), ratios)
    return replace(
        fleet,
        clients=[_corrected_client(fleet, client, ratios) for client in fleet.clients],
        helpers=[_corrected_device(helper, ratios) for helper in fleet.helpers],
        round=fleet.round and replace(fleet.round, average_ms_per_mb=fleet.round.average_ms_per_mb * average),
    )


def _with_helper_shares(fleet: FleetProfile, ratios: Mapping[Key, float]) -> FleetProfile:
    clients = [replace(each, helper_share=ratios.get(share_key(each), each.helper_share)) for each in fleet.clients]
    return replace(fleet, clients=clients)


def _factor(device: DeviceProfile, ratios: Mapping[Key, float], *key: str | int) -> float:
    return ratios.get((device.name, "speed"), 1.0) * ratios.get((device.name, *key), 1.0)


def _corrected_device(device: D, ratios: Mapping[Key, float]) -> D:
    def times(quantity: str, profiled: Times) -> Times:
        return [ms and ms * _factor(device, ratios, quantity, layer) for layer, ms in enumerate(profiled)]

    def fixed_ms(kind: str, profiled_ms: float) -> float:
        return ratios.get((device.name, kind, "fixed_ms"), profiled_ms) * ratios.get((device.name, "speed"), 1.0)

    return replace(
        device,
        forward_ms=times("forward", device.forward_ms),
        backward_ms=times("backward", device.backward_ms),
        deferred_ms=device.deferred_ms and times("backward", device.deferred_ms),
        update_ms=device.update_ms and times("update", device.update_ms),
        task_ms=device.task_ms * _factor(device, ratios, "task"),
        step_ms=device.step_ms * _factor(device, ratios, "task"),
        install_ms_per_mb=device.install_ms_per_mb * _factor(device, ratios, "install"),
        collect_ms_per_mb=device.collect_ms_per_mb * _factor(device, ratios, "collect"),
        install_ms=fixed_ms("install", device.install_ms),
        collect_ms=fixed_ms("collect", device.collect_ms),
        codecs={name: cost.scaled(_factor(device, ratios, "codec", name)) for name, cost in device.codecs.items()},
        jitter=ratios.get((device.name, "jitter"), device.jitter),
        skew=max(0.0, ratios[device.name, "skew"] - 1) if (device.name, "skew") in ratios else device.skew,
    )


def _corrected_client(fleet: FleetProfile, client: ClientProfile, ratios: Mapping[Key, float]) -> ClientProfile:
    def size_bytes(codec: str, index: int, size: Encoded, quantity: str) -> float:
        profiled: float = getattr(size, quantity)
        expected = profiled * ratios.get((client.name, quantity, codec), 1.0)
        if (seen := ratios.get((client.name, quantity, codec, index))) is not None:
            return expected * seen
        return min(expected, max(profiled, fleet.layers[index].output_bytes * client.batch_share))

    encoded = {
        codec: [
            Encoded(size_bytes(codec, index, size, "output_bytes"), size_bytes(codec, index, size, "gradient_bytes"))
            for index, size in enumerate(client.sizes(fleet.layers, codec))
        ]
        for codec in (fleet.round and fleet.round.codecs) or ["none"]
        if any((client.name, quantity, codec) in ratios for quantity in ("output_bytes", "gradient_bytes"))
    }
    return replace(
        _corrected_device(client, ratios),
        load_ms=client.load_ms * _factor(client, ratios, "load"),
        loss_ms=client.loss_ms * _factor(client, ratios, "loss"),
        encoded=client.encoded | encoded,
    )
