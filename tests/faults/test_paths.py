"""Folders whose names are not UTF-8, as on a disk that an older system wrote."""

import os

import pytest

from splitrt._errors import InputError
from splitrt._job.load import load_job
from splitrt._launch.agent_messages import FromAgent, StandingFound
from splitrt._launch.json_lines import decode_line, encode_line
from splitrt._launch.standing_records import StandingDevice
from tests.faults.site import Site
from tests.live.harness import assert_weights, plain_fedavg, write_job

CAFE = os.fsdecode(b"caf\xe9")
FAILS_ONCE = """
def load(client, path=None, real=load):
    assert client != "b" or not first_time("loading"), SITE
    return real(client)
"""


@pytest.mark.sweep
def test_a_job_in_such_a_folder_trains_and_its_errors_are_told(tmp_path):
    (tmp_path / CAFE).mkdir()
    with Site(tmp_path / CAFE) as site:
        site.write("train.rounds=1", code=FAILS_ONCE, clients=["a", "b"], helpers=["h1"])
        assert "AssertionError" in site.run_here().ends_with(2)
        site.run_here().ends_with(0)

    assert_weights((tmp_path / CAFE).rename(tmp_path / "cafe") / "out", plain_fedavg(["ab"]))


def test_a_host_can_tell_the_launcher_of_such_a_folder():
    found = StandingFound([StandingDevice(role="client", name="a", code=CAFE, coordinator_key="", hostname="pi")])

    assert decode_line(encode_line(found), FromAgent) == found


@pytest.mark.parametrize("setting", ["data.path", "model.args.file", "clients.a.data"])
def test_a_setting_that_is_not_text_is_refused(tmp_path, setting):
    with pytest.raises(InputError, match=r"is not UTF-8 text: caf\\udce9"):
        load_job(write_job(tmp_path), [f"{setting}={CAFE}"])
