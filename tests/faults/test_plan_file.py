"""A plan file's order under faults."""

import json

import pytest

from tests.faults.site import at_step
from tests.live.test_own_schedule import PLAN


@pytest.mark.system
def test_the_order_passes_over_a_dead_client_and_auto_stands_in_for_a_dead_helper(site):
    (site.folder / "plan.json").write_text(json.dumps(PLAN | {"cuts": None}))
    code = at_step("b", "die()", round_number=1) + at_step("h2", "die()")
    site.launch("plan.file=../plan.json", code=code)

    site.finishes("ac", "ac", "ac")
    first, second, third = site.rounds()
    assert (first["order"], first["assignment"]) == ("given", {"a": "h2", "c": "h2"})
    assert second["order"].startswith("given, ") and "given" not in third["order"]
    assert (third["cuts"], third["assignment"]) == (first["cuts"], {"a": "h1", "c": "h1"})
