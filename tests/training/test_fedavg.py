import pytest
import torch

from splitrt._training.fedavg import Share, fedavg, first_not_finite, pre_average


def test_floats_are_weighted_by_samples_counts_stay_integers_and_the_rest_is_kept():
    previous = {"w": torch.zeros(2), "count": torch.tensor(0), "frozen": torch.ones(1)}
    shares = [
        Share("w", torch.tensor([1.0, 2.0]), 1),
        Share("w", torch.tensor([5.0, 6.0]), 3),
        Share("count", torch.tensor(7), 1),
        Share("count", torch.tensor(4), 3),
    ]
    expected = {"w": torch.tensor([4.0, 5.0]), "count": torch.tensor(7), "frozen": torch.ones(1)}
    torch.testing.assert_close(fedavg(previous, shares), expected, atol=0, rtol=0)
    torch.testing.assert_close(fedavg(previous, shares, [each.name for each in shares]), expected, atol=0, rtol=0)
    assert not previous["w"].any()


@pytest.mark.parametrize("precise", [False, True])
def test_pre_averaging_on_a_helper_changes_the_average_by_rounding_at_most(precise):
    weights, samples = torch.randn(3, 1000, generator=torch.Generator().manual_seed(0)), [21, 34, 52]
    expected = (torch.tensor(samples).double() @ weights.double() / sum(samples)).float()

    merged = pre_average([({"w": weights[0].clone()}, 21), ({"w": weights[1].clone(), "own": weights[2]}, 34)], precise)
    result = fedavg({"w": weights[0]}, [Share("w", merged["w"], 55, precise), Share("w", weights[2], 52)])
    torch.testing.assert_close(result["w"], expected, atol=0 if precise else 1e-6, rtol=0)
    assert torch.equal(merged["own"], weights[2])


def test_only_nan_and_infinity_are_not_finite():
    state = {"huge": torch.full((4,), 3e38), "mask": torch.tensor([-torch.inf]), "bad": torch.tensor([1.0, torch.nan])}
    assert first_not_finite(state) == "mask"
    assert first_not_finite(state, {"mask"}) == "bad"
    assert first_not_finite(state, {"mask", "bad"}) is None


def test_a_buffer_takes_the_shape_that_training_gave_it():
    previous = {"low": torch.empty(0), "zero": torch.tensor([0])}
    shares = [Share("low", torch.tensor([1.0, 2.0]), 1), Share("low", torch.tensor([3.0, 4.0]), 1)]
    shares += [Share("zero", torch.tensor([1, 5]), 1), Share("zero", torch.tensor([2, 3]), 1)]
    torch.testing.assert_close(
        fedavg(previous, shares), {"low": torch.tensor([2.0, 3.0]), "zero": torch.tensor([2, 5])}
    )
