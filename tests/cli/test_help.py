import re

import pytest
import typer
from typer.testing import CliRunner

from splitrt._cli.main import app


def help_of(*command):
    return CliRunner().invoke(app, [*command, "--help"], prog_name="splitrt", env={"TERM": "dumb"}).output


def test_no_python_type_is_shown():
    for command in ([], *([name] for name in typer.main.get_command(app).commands)):
        shown = help_of(*command)
        assert "Show this message" in shown and not re.search(r"(?i)bool|<[a-z]", shown), command


@pytest.mark.parametrize(
    ("command", "arguments"),
    [("run", "JOB"), ("status", "[DIR]"), ("compare", "JOB | DIR..."), ("slurm", "COMMAND...")],
)
def test_the_usage_has_the_arguments_as_the_manual_writes_them(command, arguments):
    assert help_of(command).split("\n")[1].strip() == f"Usage: splitrt {command} [OPTIONS] {arguments}"
