from msgspec.structs import replace

from splitrt._planning.round.critical_path import bottleneck
from splitrt._planning.round.planner import plan_round
from splitrt._report.analysis import Pair, analyse, sides_of
from splitrt._report.timeline import predicted_side
from splitrt._types.spans import Span
from tests.planning.round.fleets import flat_fleet, on_medium
from tests.report.folders import write_run


def batch(t2_ms, number=0, start_ms=0):
    """One batch of client a on helper h. Tasks take 10 ms, T2 aside, and transfers 1 ms."""
    steps = [
        *[("t1", "a", "", 10), ("send1", "h", "a", 1), ("t2", "h", "", t2_ms), ("send2", "a", "h", 1)],
        *[("t3", "a", "", 10), ("send3", "h", "a", 1), ("t4", "h", "", 10), ("send4", "a", "h", 1)],
        ("t5", "a", "", 10),
    ]
    spans = []
    for kind, device, sender, length_ms in steps:
        spans.append(Span(kind, device, start_ms, start_ms + length_ms, "a", number, sender, 100 if sender else 0))
        start_ms += length_ms
    return spans


def analysed(tmp_path, predicted, measured, complete=True):
    record = write_run(tmp_path, clients=["a"], rounds=1).record(1)
    record = replace(record, plans=[replace(record.plans[0], spans=predicted, spans_complete=complete)], spans=measured)
    return analyse(record, *sides_of(record))


def test_a_slow_task_is_blamed_on_its_device_and_shows_as_the_others_wait(tmp_path):
    analysis = analysed(tmp_path, batch(t2_ms=10), batch(t2_ms=70))
    assert analysis.errors["h"] == {"t2": Pair(10, 70), "t4": Pair(10, 10), "wait": Pair(23, 23)}
    same = {"t1": Pair(10, 10), "t3": Pair(10, 10), "t5": Pair(10, 10), "up": Pair(2, 2), "down": Pair(2, 2)}
    assert analysis.errors["a"] == same | {"wait": Pair(24, 84)}
    assert analysis.path_by_place == [("h", Pair(20, 80)), ("a", Pair(30, 30)), ("Link of a", Pair(4, 4))]
    assert "helper h" in analysis.bottleneck
    assert analysis.sent_bytes == {"a": 200, "h": 200}


def test_a_shared_network_that_sets_the_pace_is_named_in_place_of_its_clients_links(tmp_path):
    fleet = on_medium(flat_fleet(clients=3), 0.008)
    plan = plan_round(fleet, "ed-fcfs", 60)
    record = replace(write_run(tmp_path, rounds=1).record(1), plans=[plan], spans=plan.spans)
    analysis = analyse(record, *sides_of(record), fleet=fleet)
    assert analysis.bottleneck.startswith("The shared network wifi limits the round")
    places = [place for place, pair in analysis.path_by_place if pair.measured_ms]
    assert places[0] == "Shared network wifi"
    assert not any(place.startswith("Link") for place in places)


def test_a_prediction_that_holds_only_the_beginning_is_compared_with_the_beginning(tmp_path):
    analysis = analysed(tmp_path, batch(10), batch(10) + batch(10, number=1, start_ms=54), complete=False)
    assert analysis.errors["h"] == {"t2": Pair(10, 10), "t4": Pair(10, 10)}
    assert all(pair.predicted_ms == 0 for _, pair in analysis.path_by_task)


def test_waves_are_predicted_one_after_another(tmp_path):
    plan = replace(write_run(tmp_path, rounds=1).record(1).plans[0], spans=batch(10), predicted_ms=60)
    side = predicted_side([plan, plan])
    assert side.end_ms == 120
    assert [span.start_ms for span in side.spans if span.kind == "t1"] == [0, 60]


def test_a_round_too_long_to_keep_is_blamed_on_the_client_that_finished_last(tmp_path):
    quick = [span for number in range(40) for span in batch(1, number, 50 * number)]
    slow = [span for number in range(40) for span in batch(900, number, 950 * number)]
    names = {"a": "b", "h": "g"}
    slow = [replace(s, client="b", device=names[s.device], sender=names.get(s.sender, "")) for s in slow]
    record = write_run(tmp_path, clients=["a", "b"], rounds=1).record(1)
    spans = sorted(quick + slow, key=lambda span: span.start_ms)
    record = replace(record, spans=spans[:400] + spans[-20:], spans_complete=False)
    assert analyse(record, *sides_of(record)).bottleneck.startswith("Computing on helper g")


def test_a_long_wait_is_named_and_not_the_link_on_a_short_path():
    spans = [Span("weights", "a", 0, 30, "a", -1, "coordinator", 100), Span("average", "coordinator", 4000, 4010)]
    spans.insert(1, Span("update", "coordinator", 30, 60, "a", -1, "a", 100))
    assert bottleneck(spans).startswith("A wait of 3.94 s limits the round.")
