"""Input past a limit is refused by name, and a whole number may be written as a float."""

import json
import re

import pytest
import torch

from splitrt import _limits as limits
from splitrt._errors import InputError
from splitrt._files import read_json, read_toml
from splitrt._job.code import Code
from splitrt._job.load import DEMO_JOB, load_job
from splitrt._job.settings import ModelSettings, TrainSettings
from splitrt._model.building.build import build_whole
from splitrt._planning.read import parse_input
from splitrt._schema import call_with_args
from splitrt._training.schedules import RateTable, named_schedule

FLEET = {
    "format": 1,
    "layers": [{"name": name, "output_bytes": 1, "memory_bytes": 1} for name in "abc"],
    "clients": [
        {
            "name": "c",
            **{"memory_bytes": 9, "up_mbit": 1, "down_mbit": 1, "forward_ms": [1] * 3, "backward_ms": [1] * 3},
            **{"allowed_cuts": [[1, 2]], "batches": [[10, 1]]},
        }
    ],
    "helpers": [{"name": "h", "memory_bytes": 9, "forward_ms": [1] * 3, "backward_ms": [1] * 3, "max_clients": 2}],
}


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (read_toml, "a." * 2000 + "a = 1", "32 deep"),
        (read_toml, "[" + '"a" . ' * 100_000 + "a]", "32 deep"),
        (read_toml, "a = " + "{a = " * 2000 + "1" + "}" * 2000, "32 deep"),
        (read_toml, f"[{'a.' * 20}a]\n{'a.' * 20}a = 1", "32 deep"),
        (read_toml, "#" * (limits.TOML_BYTES + 1), "larger than 1 MiB"),
        (read_json, "[" * 33 + "]" * 33, "32 deep"),
        (read_json, "[" + "0," * (limits.JSON_VALUES + 1) + "0]", "values, and the limit is 2,000,000"),
        (read_json, "[" + "[]," * limits.JSON_CONTAINERS + "0]", "lists and objects"),
    ],
    ids=["key", "header", "inline", "both", "bytes", "lists", "values", "containers"],
)
def test_a_file_past_a_limit_is_refused(tmp_path, read, text, message):
    (tmp_path / "mine").write_text(text)
    with pytest.raises(InputError, match=f"mine.*{message}"):
        read(tmp_path / "mine")


def test_dots_in_text_comments_and_numbers_are_no_depth(tmp_path):
    dots = "." * 50
    text = f'# {dots}\na = "\\"{dots}"\nb = \'\'\'{dots}\n{dots}\'\'\'\nc = """\n"{dots}"""\nd = {[0.5] * 50}'
    (tmp_path / "mine").write_text(text)
    assert read_toml(tmp_path / "mine") == {"a": f'"{dots}', "b": f"{dots}\n{dots}", "c": f'"{dots}', "d": [0.5] * 50}


def test_a_huge_file_is_not_read_to_its_end(tmp_path):
    with (tmp_path / "mine").open("wb") as file:
        file.truncate(1 << 36)
    with pytest.raises(InputError, match="larger than 64 MiB"):
        read_json(tmp_path / "mine")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["train.rounds=1000000000", "train.schedule={name='StepLR'}"], "with train.schedule the limit is 1,000,000"),
        (["train.local_epochs=1e9"], "train.local_epochs is 1,000,000,000"),
        (["clients.count=9999"], "39,996 clients, and the limit is 10,000"),
        (["helpers.count=501"], "1,002 helpers"),
        ([f"model.args.{'a.' * 2000}a=1"], "32 deep"),
        ([f"model.args.a={'[' * 2000}{']' * 2000}"], "32 deep"),
        ([f"model.args.a=[0x{'f' * 9000}]"], "model.args.a holds a whole number of more than 64 bits"),
        ([f"model.args.a={[1] * 50_001}"], "model.args.a has 50,001 entries, and the limit is 50,000"),
    ],
    ids=["rounds", "epochs", "clients", "helpers", "key", "value", "bits", "entries"],
)
def test_a_job_past_a_limit_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        load_job(DEMO_JOB, settings)


def test_a_fleet_past_a_limit_is_refused():
    with pytest.raises(InputError, match="2,001 layers"):
        parse_input(FLEET | {"layers": FLEET["layers"] * 667}, "mine")
    with pytest.raises(InputError, match="batches adds up to 1,000,000,000"):
        parse_input(FLEET | {"clients": [FLEET["clients"][0] | {"batches": [[10**9, 1]]}]}, "mine")


def test_rounds_without_an_end_in_sight_still_train():
    assert load_job(DEMO_JOB, ["train.rounds=1000000000"]).train.rounds == 10**9
    train = TrainSettings(rounds=10**6, schedule={"name": "StepLR", "step_size": 5100, "gamma": 0.5})
    table = RateTable(named_schedule(train, None), train, 1)
    assert [table.rates(before, 1)[0].values for before in (10_200, 5099)] == [[0.0125], [0.05]]


def test_a_whole_number_may_be_written_as_a_float(tmp_path):
    text = "format = 1\n" + DEMO_JOB.read_text().replace("[plan]", "[plan]\ncuts = [4, 12]\nmin_client_layers = [2, 1]")
    (tmp_path / "job.toml").write_text(text)
    plain = load_job(tmp_path / "job.toml", ["clients.slow-1.cuts=[3, 9]"])
    (tmp_path / "job.toml").write_text(re.sub(r"(?<=[ \[])(\d+)(?=[,\]\n])", r"\1.0", text))
    assert repr(load_job(tmp_path / "job.toml", ["clients.slow-1.cuts=[3.0, 9e0]"])) == repr(plain)
    assert repr(load_job(DEMO_JOB, ["train.pace=free", "train.staleness=1.0"]).train.staleness) == "1"
    as_floats = json.loads(json.dumps(FLEET), parse_int=float)
    assert repr(parse_input(as_floats, "mine")) == repr(parse_input(FLEET, "mine"))
    with pytest.raises(InputError, match=r"train.rounds must be a whole number, not 1.5"):
        load_job(DEMO_JOB, ["train.rounds=1.5"])
    with pytest.raises(InputError, match="Upgrade splitrt"):
        parse_input(FLEET | {"format": 2.0}, "mine")


@pytest.mark.parametrize("build", ["net.py:build", "torchvision:squeezenet1_1"])
def test_a_model_gets_its_number_of_classes_as_a_whole_number(build):
    plain, floated = (
        build_whole(ModelSettings(build=build, args={"num_classes": count}), Code(DEMO_JOB.parent), 0)
        for count in (7, 7.0)
    )
    torch.testing.assert_close(floated.state_dict(), plain.state_dict(), rtol=0, atol=0)


def test_only_parameters_that_take_whole_numbers_get_them():
    def build(widths: list[int], scale: int | float, other, depth=2, rate=0.5, gain: float = 1):
        return widths, scale, other, depth, rate, gain

    args = {"widths": [8.0, 16.0], "scale": 2.0, "other": 1.0, "depth": 3.0, "rate": 1.0, "gain": 2.0}
    assert repr(call_with_args(build, args)) == "([8, 16], 2.0, 1.0, 3, 1.0, 2.0)"


def test_a_function_that_fails_on_a_float_is_called_once_and_the_argument_is_named(tmp_path, capsys):
    (tmp_path / "mine.py").write_text("def build(width):\n    print('called')\n    return range(width)\n")
    with pytest.raises(InputError, match=r"If model.args.width = 8.0 must be whole, leave out the decimal point"):
        build_whole(ModelSettings(build="mine.py:build", args={"width": 8.0}), Code(tmp_path), 0)
    assert capsys.readouterr().out == "called\n"
