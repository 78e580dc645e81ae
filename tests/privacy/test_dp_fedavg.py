"""DPFedAvg's clipping and noise, and the count of what it has spent."""

import json
import math
from pathlib import Path
from types import SimpleNamespace

import mpmath
import pytest
import torch
from torch import nn

from splitrt import InputError, Update
from splitrt._coordinator.aggregation.privacy_accounting import PrivacyLedger, gaussian_epsilon
from splitrt._coordinator.aggregation.private_rounds import PrivateRounds
from splitrt._coordinator.aggregation.strategy_runner import load_strategy
from splitrt._job.code import Code
from splitrt._job.settings import PrivacySettings, TrainSettings
from splitrt.strategies import DPFedAvg

TABLE = {"name": "DPFedAvg", "clip": 1, "noise": 1}


def runner(strategy, weights, moving=(), shapes=None, warn=print):
    model = SimpleNamespace(
        trained=lambda: weights,
        trained_parameter_names=lambda: frozenset("w"),
        moving_buffer_names=lambda: moving,
        trained_shape=lambda name: (shapes or {}).get(name, tuple(weights[name].shape)),
    )
    uploads, uncounted = SimpleNamespace(pre_average=False, updates=list), SimpleNamespace(count_model=list)
    return PrivateRounds(strategy, TrainSettings(), model, uploads, warn, uncounted)


def ledger(folder, noise=None, label_epsilon=None, has_rounds=False, warn=print):
    strategy = None if noise is None else DPFedAvg(1, noise)
    return PrivacyLedger(folder, PrivacySettings(label_epsilon=label_epsilon), strategy, warn, has_rounds=has_rounds)


def guarantees(folder):
    return json.loads((folder / "privacy.json").read_text())["guarantees"]


def test_each_update_is_clipped_as_a_whole_and_counts_the_same():
    def weights(first, second):
        return {"w": torch.tensor([first]), "bn.running_mean": torch.tensor([second]), "z": torch.tensor([1j])}

    far, near, broken = weights(31.0, 41.0), weights(1.3, 1.0), weights(math.inf, 5.0)
    updates = [Update("a", 1000, far), Update("b", 1, near), Update("c", 1, broken)]
    result = DPFedAvg(clip=5, noise=0).aggregate(1, weights(1.0, 1.0), updates)
    torch.testing.assert_close(result, weights(1 + 3.3 / 3, 1 + 4 / 3))


def test_the_noise_is_gaussian_at_its_scale_whoever_finishes_and_follows_no_seed():
    count, draws = 200_000, []
    for finished in ("abcd", "a"):
        torch.manual_seed(0)
        weights = {"w": torch.zeros(count)}
        rounds = runner(DPFedAvg(clip=0.5, noise=3), weights)
        rounds.select(1, list("abcd"))
        draws.append(rounds.aggregate(1, [Update(name, 1, weights) for name in finished], 1)["w"].double() / (1.5 / 4))
    # Each bound is over six standard errors, or a chance of 1e-9 in the test of Kolmogorov and Smirnov.
    for noise in draws:
        assert abs(noise.std() - 1) < 0.01 and abs(noise.mean()) < 0.014
        gaps = torch.special.ndtr(noise.sort().values) - torch.arange(count) / count
        assert gaps.abs().max() < 0.0074
    assert abs((draws[0] * draws[1]).mean()) < 0.014


def test_no_buffer_leaves_without_noise_and_constants_stay_whole():
    mask = torch.tensor([0.0, -math.inf])
    counts = {"bn.num_batches_tracked": torch.tensor(0), "steps": torch.tensor(0)}
    weights = {"w": torch.zeros(2), "bn.running_var": torch.zeros(500), "mask": mask, "rare": torch.ones(1)} | counts
    warnings = []
    rounds = runner(DPFedAvg(clip=1, noise=1), weights, moving=["bn.running_var", *counts], warn=warnings.append)
    rounds.select(1, ["a"])
    result = rounds.aggregate(
        1, [Update("a", 1, {name: tensor + 7 for name, tensor in weights.items()} | {"mask": mask})], 1
    )

    assert all(torch.equal(result[name], weights[name]) for name in ("mask", "rare", *counts))
    assert result["bn.running_var"].min() == 1 and 2 < result["bn.running_var"].max() < 8
    assert sorted(warning.split()[4] for warning in warnings[1:]) == ["rare,", "steps,"]
    assert "Use GroupNorm" in warnings[0]


@pytest.mark.parametrize(("start", "shape"), [(math.inf, (1,)), (0.0, (8,))])
def test_a_buffer_whose_change_has_no_norm_is_refused_before_training(start, shape):
    weights = {"w": torch.zeros(2), "observer.low": torch.tensor([start])}
    with pytest.raises(InputError, match=r"cannot bound a change of observer\.low"):
        runner(DPFedAvg(1, 1), weights, ["observer.low"], {"observer.low": shape}).select(1, ["a"])


@pytest.mark.parametrize(
    ("train", "words"),
    [
        ({"strategy": "DPFedAvg"}, "needs clip and noise"),
        ({"strategy": TABLE | {"clip": 0}}, "above 0"),
        ({"strategy": TABLE | {"noise": math.nan}}, "at least 0"),
        ({"strategy": TABLE | {"delta": 1}}, "below 1"),
    ],
)
def test_settings_that_would_break_the_guarantee_are_refused(train, words):
    with pytest.raises(InputError, match=words):
        load_strategy(TrainSettings(**train), Code(None))


def test_a_subclass_with_its_own_aggregate_is_refused():
    class Mine(DPFedAvg):
        def aggregate(self, round, weights, updates):
            return updates[0].weights

    with pytest.raises(InputError, match="Mine overrides the aggregate"):
        runner(Mine(1, 1), {"w": nn.Parameter(torch.zeros(1))})


@pytest.mark.parametrize(
    ("noise", "rounds", "delta"), [(math.sqrt(3), 3, 0.126936), (1 / 3, 1, 0.78760074), (10 / 6, 25, 0.78760074)]
)
def test_epsilon_is_1_in_the_accountants_published_examples(noise, rounds, delta):
    """From dp-accounting's pld_privacy_accountant_test.py and accountant_test.py."""
    assert gaussian_epsilon(rounds / noise**2, delta) == pytest.approx(1, abs=1e-4)


def true_delta(exposure, epsilon):
    with mpmath.workdps(400):
        mu = mpmath.sqrt(exposure)
        return mpmath.ncdf(mu / 2 - epsilon / mu) - mpmath.exp(epsilon) * mpmath.ncdf(-mu / 2 - epsilon / mu)


def test_epsilon_is_dp_accountings_to_nine_digits_and_never_below_the_true_one():
    known = json.loads(Path(__file__).with_name("gaussian_epsilons.json").read_text())
    for row in known["rows"]:
        for delta, expected in zip(known["deltas"], row["epsilons"], strict=True):
            epsilon = gaussian_epsilon(row["exposure"], delta)
            assert epsilon == pytest.approx(expected, rel=1e-9, abs=1e-11)
            assert true_delta(row["exposure"], epsilon) <= delta


@pytest.mark.parametrize("exposure", [1e-300, 1e-30, 1, 1e30, 1e100])
@pytest.mark.parametrize("delta", [5e-324, 1e-5, 1 - 1e-15])
def test_an_extreme_epsilon_is_finite_and_never_below_the_true_one(exposure, delta):
    epsilon = gaussian_epsilon(exposure, delta)
    assert 0 <= epsilon < exposure + 50 * math.sqrt(exposure) and true_delta(exposure, epsilon) <= delta


def test_epsilon_is_that_of_the_client_most_often_selected_and_counts_across_restarts(tmp_path):
    for noise, samples in ((4, ["ab", "ac"]), (8, ["bc", "ad", "ad"])):
        resumed = ledger(tmp_path, noise)
        for sample in samples:
            resumed.count_model(sample)
    # What dp-accounting's PLDAccountant gives for two rounds at each noise.
    assert guarantees(tmp_path)["epsilon"] == pytest.approx(1.5347, abs=2e-3)
    (statement,) = resumed.news()
    assert "5 noisy models" in statement and "not from the coordinator or a helper" in statement
    assert 0 <= float(statement.split()[6]) - guarantees(tmp_path)["epsilon"] < 0.01
    assert resumed.news() == []


def test_no_epsilon_is_claimed_without_noise_without_the_strategy_or_without_the_count(tmp_path):
    with pytest.raises(InputError, match=r"privacy\.json is missing"):
        ledger(tmp_path, 1, has_rounds=True)
    ledger(tmp_path, 1).count_model("a")
    assert ledger(tmp_path).news() == []
    ledger(tmp_path, 0).count_model("a")
    ledger(tmp_path, 1).count_model("a")
    assert guarantees(tmp_path)["epsilon"] is None and "no guarantee" in guarantees(tmp_path)["statements"][0]


def test_labels_that_were_drawn_anew_count_twice(tmp_path):
    warnings = []
    for draw, epsilon in (("first", 2), ("first", 2), ("second", 4)):
        ledger(tmp_path, label_epsilon=2, warn=warnings.append).count_labels({"a": draw, "b": "only"})
        assert guarantees(tmp_path)["label_epsilon"] == epsilon
    assert len(warnings) == 1 and "labels of a were randomised anew" in warnings[0]
