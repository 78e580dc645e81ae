"""The drawn jobs under `data.reload`, with other data in each round."""

import pytest
from msgspec.structs import replace

from splitrt._transport import messages as m
from tests.combinations import nets, test_drawn_jobs
from tests.combinations.fleet import PlannedFleet

pytestmark = pytest.mark.filterwarnings("ignore")

#: None leaves a last batch of one sample, at any of the drawn batch sizes.
LENGTHS = (12, 13, 20, 29, 35, 42)


class ReloadingFleet(PlannedFleet):
    def select(self):
        number = len(self._rounds) + 1
        empty = self._chance.choice([None, None, *self._data])
        for name, data in self._data.items():
            nets.SAMPLES[name] = 0 if name == empty else self._chance.choice(LENGTHS)
            count = data.reload(m.Recount(None, number))
            assert not count.problem
            self.datasets[name] = replace(self.datasets[name], samples=count.samples, batches=count.batches)
        return self._runner.select(number, [name for name in self._data if self.datasets[name].batches])


@pytest.mark.parametrize("first", [0, *(pytest.param(first, marks=pytest.mark.sweep) for first in range(15, 150, 15))])
def test_fifteen_drawn_jobs_follow_their_rules_on_the_data_of_each_round(first, monkeypatch):
    monkeypatch.setattr(test_drawn_jobs, "PlannedFleet", ReloadingFleet)
    monkeypatch.setattr("gc.collect", lambda: 0)  # It is slow here, where the imported modules are not frozen.
    monkeypatch.setitem(test_drawn_jobs.SETTINGS, "data.reload", (1.0, [True]))
    trained = 0
    for seed in range(first, first + 15):
        print("Seed", seed)
        monkeypatch.setattr(nets, "SAMPLES", dict.fromkeys(nets.SAMPLES, LENGTHS[seed % len(LENGTHS)]))
        trained += test_drawn_jobs.trains(4000 + seed, replays=seed % 4 == 0, stateful=seed % 5 == 1)
    assert trained >= 6
