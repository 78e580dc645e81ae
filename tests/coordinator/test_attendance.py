from types import SimpleNamespace

from splitrt._coordinator.attendance import Attendance
from splitrt._coordinator.roster import Member, Roster


def test_every_client_that_is_listed_or_was_ever_there_is_accounted_for():
    roster = Roster(None, None)
    for name, samples in (("a", 10), ("busy", 20), ("new", 30), ("unlisted", 40)):
        described = SimpleNamespace(dataset=SimpleNamespace(samples=samples))
        roster.members[name] = Member(SimpleNamespace(name=name, role="client"), described, behind=name == "busy")
    attendance = Attendance(["a", "never"], roster)
    assert list(attendance.absent(roster.members, {})) == ["never"]
    del roster.members["unlisted"]
    absent = attendance.absent(["a"], {"unlisted": "it died.", "helper": "it died."})
    assert absent == {
        "busy": "it was still busy with an earlier round",
        "never": "it had not joined",
        "new": "it was not ready: waiting to profile",
        "unlisted": "it was absent: it died",
    }
    assert attendance.samples(absent) == {"busy": 20, "new": 30, "unlisted": 40}
