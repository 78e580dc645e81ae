"""Devices that die while a round's model is evaluated on the clients' held-out data."""

import pytest

SPREAD = ("clients.a.helpers=['h1']", "clients.b.helpers=['h1']", "clients.c.helpers=['h2']")


def dies_validating(who):
    return f"""
def hook(module, inputs):
    if not module.training and not torch.is_grad_enabled():
        die()

if ME == {who!r}:
    nn.modules.module.register_module_forward_pre_hook(hook)
"""


@pytest.mark.parametrize(
    ("who", "survivors"), [("b", ["a", "c"]), pytest.param("h2", ["a", "b"], marks=pytest.mark.system)]
)
def test_a_death_during_validation_costs_only_figures(site, who, survivors):
    site.launch("data.validate='tiny.py:load'", "train.rounds=2", *SPREAD, code=dies_validating(who))

    site.finishes("abc", survivors)
    assert [list(each["validation"]["clients"]) for each in site.rounds()] == [survivors] * 2
