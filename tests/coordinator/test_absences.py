from types import SimpleNamespace

from splitrt._coordinator.fleet.member import Member
from splitrt._coordinator.fleet.registry import Registry
from splitrt._coordinator.rounds.absences import Absences


def test_every_client_that_is_listed_or_was_ever_there_is_accounted_for():
    registry = Registry(None, None)
    for name, samples in (("a", 10), ("busy", 20), ("new", 30), ("unlisted", 40)):
        described = SimpleNamespace(dataset=SimpleNamespace(samples=samples))
        registry.members[name] = Member(SimpleNamespace(name=name, role="client"), described, behind=name == "busy")
    absences = Absences(["a", "never"], registry)
    assert list(absences.absent(registry.members, {})) == ["never"]
    del registry.members["unlisted"]
    absent = absences.absent(["a"], {"unlisted": "it died.", "helper": "it died."})
    assert absent == {
        "busy": "it was still busy with an earlier round",
        "never": "it had not joined",
        "new": "it was not ready: waiting to profile",
        "unlisted": "it was absent: it died",
    }
    assert absences.samples(absent) == {"busy": 20, "new": 30, "unlisted": 40}
