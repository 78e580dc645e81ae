"""Intervals, the rule for changing a plan, and the forecast within a round."""

import copy
import math
import random
from statistics import fmean

import pytest

from splitrt._coordinator.plans.estimate import RunEstimate, deadline_warnings
from splitrt._coordinator.plans.round_planner import WavePlans
from splitrt._coordinator.reporting.countdown import Countdown
from splitrt._coordinator.rounds.round import WaveOrders
from splitrt._coordinator.rounds.wave import RoundTerms
from splitrt._planning.calibration.forecaster import Forecaster
from splitrt._planning.calibration.interval import PastErrors, Uncertainty
from splitrt._planning.calibration.progress import Progress, batch_ends_ms
from splitrt._planning.round.costs import Costs
from splitrt._planning.round.planner import plan_round
from splitrt._planning.round.simulation import RoundTime, Simulation
from splitrt._transport.messages import Placement
from tests.planning.round.fleets import flat_fleet, rich_fleet

TRIED, UNTRIED = Uncertainty(0.06, 0.0), Uncertainty(0.06, 1.0)
#: One batch of `flat_fleet`: 180 ms of computing, and four transfers.
BATCH_MS = 184


def width(interval):
    return math.log(interval.high_ms / interval.low_ms)


@pytest.mark.parametrize(
    "error",
    [
        pytest.param(lambda draw: draw.gauss(0, 0.01), id="quiet"),
        pytest.param(lambda draw: draw.gauss(0, 0.12), id="noisy"),
        pytest.param(lambda draw: draw.expovariate(20) - math.log(2) / 20, id="skewed"),
    ],
)
def test_the_interval_holds_nine_times_in_ten_and_is_no_wider_than_it_must_be(error):
    draw, past, held, widths, sizes = random.Random(0), PastErrors(), [], [], []
    for _ in range(2000):
        interval, measured_ms = past.interval(1000, TRIED), 1000 * math.exp(error(draw))
        held.append(interval.low_ms <= measured_ms <= interval.high_ms)
        widths.append(width(interval))
        sizes.append(abs(math.log(measured_ms / 1000)))
        past.add(1000, measured_ms, TRIED)
    assert 0.87 < fmean(held) < 0.95
    assert fmean(widths) < 5 * fmean(sizes)


def test_an_untried_plan_stays_uncertain_and_one_stall_does_not_spoil_the_intervals():
    past = PastErrors()
    for number in range(12):
        past.add(1000, 1010 if number % 2 else 990, TRIED)
    before = width(past.interval(1000, TRIED))
    assert width(past.interval(1000, UNTRIED)) > 4 * before
    past.add(1000, 50_000, TRIED)
    assert before < width(past.interval(1000, TRIED)) < 1.5 * before


def test_the_first_round_is_less_certain_than_a_later_one_with_a_new_plan():
    past = PastErrors()
    first = width(past.interval(1000, UNTRIED))
    past.add(1000, 1000 * math.exp(UNTRIED.profile_error), UNTRIED)
    assert first > 1.2 * width(past.interval(1000, UNTRIED))


def planned(fleet):
    plan = plan_round(fleet, "auto", 60)
    return WavePlans(list(plan.cuts), [plan], {}, fleet, fleet, "first", [Forecaster().forecast(fleet, plan)])


def test_a_round_on_slow_links_is_more_certain_than_one_that_computes():
    computing, sending = flat_fleet(batches=20), flat_fleet(batches=20)
    sending.clients[0].up_mbit = sending.clients[0].down_mbit = 0.001
    assert width(planned(sending).interval) < width(planned(computing).interval) / 3


class Run:
    """One client, held to the cuts [1, 2] of four layers until `free_the_cuts`."""

    def __init__(self, gain):
        self.fleet = fleet = flat_fleet(batches=20)
        fleet.layers.append(copy.copy(fleet.layers[0]))
        fleet.clients[0].forward_ms, fleet.helpers[0].forward_ms = [10, 0, 200 * gain, 10], [0, 180 - 200 * gain, 0, 0]
        fleet.clients[0].backward_ms = fleet.helpers[0].backward_ms = [0.0] * 4
        fleet.clients[0].allowed_cuts = [(1, 2)]
        self.forecaster, self.plan = Forecaster(), None

    def free_the_cuts(self):
        self.fleet.clients[0].allowed_cuts = [(1, 2), (1, 3)]
        self.plan.searched_at = {}

    def round(self, off_by=1.0):
        fleet, previous = self.forecaster.adjust(self.fleet), self.forecaster.reconsidered(self.plan)
        plan = self.plan = plan_round(
            fleet, "auto", 60, previous=previous, gain_stands_out=self.forecaster.gain_stands_out
        )
        spans = Simulation(Costs(self.fleet, {}), plan.choices, plan.dispatch).timeline()[0]
        measured = RoundTime(plan.predicted_ms * off_by, None)
        self.forecaster.observe(self.fleet, plan, self.forecaster.forecast(fleet, plan), spans, measured)
        return plan.cuts["c0"]


@pytest.mark.parametrize(("gain", "off_by", "cuts"), [(0.07, 1, (1, 2)), (0.17, 1, (1, 3)), (0.17, 1.25, (1, 2))])
def test_a_plan_changes_only_for_a_gain_beyond_the_new_plans_interval(gain, off_by, cuts):
    run = Run(gain)
    run.round(off_by)
    run.free_the_cuts()
    assert plan_round(run.fleet, "auto", 60, previous=run.plan).cuts["c0"] == (1, 3)
    assert run.round() == cuts


def test_a_gain_that_noise_hid_is_taken_once_the_noise_has_passed():
    run = Run(0.17)
    for off_by in (1, 1.2, 0.8, 1.2):
        run.round(off_by)
    run.free_the_cuts()
    cuts = [run.round() for _ in range(10)]
    assert (cuts[0], cuts[-1]) == ((1, 2), (1, 3))


@pytest.mark.parametrize("pace", ["free", "lockstep"])
@pytest.mark.parametrize("factor", [0.7, 1.5])
def test_at_its_half_a_round_that_runs_fast_or_slow_is_forecast_far_better(pace, factor):
    fleet = rich_fleet(2, clients=3, pace=pace, batches=20, jitter=0)
    plan = plan_round(fleet, "auto", 60)
    progress = Progress(fleet, plan, dict.fromkeys(plan.cuts, 20))
    for client, ends_ms in batch_ends_ms(plan.spans).items():
        for done, end_ms in enumerate(ends_ms, 1):
            progress.note(client, done, factor * end_ms)
    true_ms = factor * plan.predicted_ms
    assert progress.end_ms(0) == pytest.approx(plan.predicted_ms)
    assert abs(progress.end_ms(true_ms / 2) - true_ms) < 0.35 * abs(plan.predicted_ms - true_ms)


def test_a_stalled_client_puts_the_end_off_until_the_deadline_or_until_it_is_dropped():
    fleet = flat_fleet(batches=10)
    plan = plan_round(fleet, "auto", 60)
    waiting, limited = (Progress(fleet, plan, {"c0": 10}, deadline_ms) for deadline_ms in (None, 6000))
    assert waiting.end_ms(5000) > 5000 + 9 * BATCH_MS
    assert limited.end_ms(5000) == pytest.approx(6000)
    waiting.drop("c0")
    assert waiting.end_ms(5000) == 5000


def test_a_round_too_long_for_its_timeline_is_followed_all_the_same():
    fleet = flat_fleet(batches=4000)
    plan = plan_round(fleet, "auto", 60)
    progress = Progress(fleet, plan, {"c0": 4000})
    progress.note("c0", 3000, 3000 * BATCH_MS)
    assert not plan.spans_complete
    assert progress.end_ms(3000 * BATCH_MS) == pytest.approx(4000 * BATCH_MS, rel=1e-3)


def with_frozen_middle():
    """Its first round takes a second longer than the others."""
    fleet = flat_fleet(batches=10)
    fleet.layers[1].frozen_bytes, fleet.helpers[0].up_mbit, fleet.helpers[0].down_mbit = 1e6 + 11_000, 8, 8
    return fleet


def test_the_run_has_its_rounds_and_pauses_left_and_frozen_weights_count_once():
    plans, countdown, round_ms = planned(with_frozen_middle()), Countdown(), 10 * BATCH_MS
    orders = WaveOrders([Placement((1, 2), "h", client="c0", batches=10, samples=80)], {}, {})
    terms = RoundTerms(round=1, lockstep=False, deadline_ms=None, classes=None, precise=False, check=lambda _: None)
    assert countdown.run_left_ms(0, 5) is None
    countdown.prepare(terms, plans, orders)
    countdown.start(100)
    assert countdown.round_forecast(400).left_ms == pytest.approx(1000 + round_ms - 300, abs=2)
    assert countdown.run_left_ms(400, 5) == pytest.approx(1000 + 5 * round_ms - 300, abs=2)
    countdown.end(3000)
    assert countdown.round_forecast(3100) is None
    countdown.prepare(terms._replace(round=2), planned(flat_fleet(batches=10)), orders)
    countdown.start(3500)
    assert countdown.run_left_ms(3500, 5) == pytest.approx(4 * (round_ms + 500))


def test_an_estimate_adds_up_the_rounds_and_their_tests():
    total_ms, interval = RunEstimate(planned(with_frozen_middle()), 5, 60, False, []).total()
    assert total_ms == pytest.approx(1000 + 5 * (10 * BATCH_MS + 60), abs=2)
    assert interval.low_ms < total_ms < interval.high_ms


def test_a_deadline_is_held_against_each_clients_delivery():
    fleet = flat_fleet(clients=2, batches=10)
    fleet.helpers[0].forward_ms = fleet.helpers[0].backward_ms = [0.0] * 3
    fleet.clients[1].forward_ms, fleet.clients[1].backward_ms = [40.0, 80.0, 120.0], [80.0, 160.0, 240.0]
    plans = planned(fleet)  # c0 delivers after 1.24 s, and c1 after 4.84 s.
    (late,), (close,) = deadline_warnings(plans, 3), deadline_warnings(plans, 5)
    assert late.startswith("c1 (predicted 4.84 s) cannot meet train.round_deadline_s = 3.")
    assert close.startswith("c1 (predicted 4.84 s) may miss")
    assert deadline_warnings(plans, 7) == deadline_warnings(plans, None) == []
