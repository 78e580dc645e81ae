import pytest

from tests.frozen.test_changes import CHANGES, check_noticed


def change_on_a_gpu():
    for change in CHANGES:
        check_noticed(change, device="cuda:0")


@pytest.mark.system
def test_no_change_to_a_frozen_weight_is_missed_on_a_gpu(stand_in):
    stand_in.call(change_on_a_gpu)
