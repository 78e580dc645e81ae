"""Each kind of user's code, trained by an unsplit client, against its owner's plain loop."""

import pytest

from splitrt._transport import messages as m
from tests.own_code.harness import InProcess, assert_same_weights
from tests.own_code.test_kinds import EXACT, job_of, owners_model

pytestmark = pytest.mark.filterwarnings("ignore")


class Unsplit(InProcess):
    def _place(self, cuts, **share):
        return m.Placement((len(self.layers),) * 2, "", **share)


@pytest.mark.parametrize("kind", EXACT, ids=lambda kind: kind.__name__)
def test_a_kind_of_code_gives_its_owners_weights(kind):
    assert_same_weights(Unsplit(job_of(kind)).train(), owners_model(kind))
