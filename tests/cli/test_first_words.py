"""What a command says before it imports torch, and how its lines wrap."""

import shlex
import subprocess
import sys

import pytest

from splitrt._cli.init import init
from splitrt._cli.progress import announcing_torch
from splitrt._cli.text import say, wrap
from splitrt._job.early_checks import check_named_files
from splitrt._job.load import load_job
from splitrt._table import Rows, text_table

MISTAKES = {
    "run job.toml --device gpu": "is not a device",
    "run job.toml --set model.build=nets.py:build": "Did you mean net.py?",
    "run job.toml --set data.load=data.py:laod": "Did you mean load?",
    "run job.toml --set train.step=broken.py:step": "broken.py, line 1",
    "run job.toml --set model.weights=start.pt": "model.weights: cannot read",
    "run job.toml --set train.strategy=FedAverage": "Did you mean FedAvg?",
    "run job.toml --set data.load=splitrt.data:npz --set data.path=nowhere": "nowhere, which does not exist",
    "run job.toml --out taken": "already holds a run",
    "run job.toml --out empty --resume": "holds no run to resume",
    "coordinator job.toml --out taken": "already holds a run",
    "profile job.toml --set model.build=nets.py:build": "Did you mean net.py?",
}
EACH_IN_TURN = """
import sys
from splitrt._cli.main import main
for line in sys.argv[1:]:
    sys.argv = ["splitrt", *line.split()]
    try:
        main()
    except SystemExit as end:
        assert end.code == 2 and "torch" not in sys.modules, line
"""


def test_mistakes_that_need_no_torch_are_reported_without_it(tmp_path):
    init(tmp_path)
    (tmp_path / "broken.py").write_text("def step(:")
    (tmp_path / "taken").mkdir()
    (tmp_path / "taken" / "model.safetensors").touch()
    done = subprocess.run([sys.executable, "-c", EACH_IN_TURN, *MISTAKES], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    for line, message in zip(done.stderr.splitlines(), MISTAKES.values(), strict=True):
        assert message in line


@pytest.mark.parametrize("source", ["from net import *", "globals()['bu' + 'ild'] = 1", "from net import x as build"])
def test_a_name_that_may_be_defined_in_another_way_is_left_to_the_import(tmp_path, source):
    init(tmp_path)
    (tmp_path / "other.py").write_text(source)
    assert (
        check_named_files(load_job(tmp_path / "job.toml", ["model.build=other.py:build"]), clients_are_here=True)
        is None
    )


def test_the_import_of_torch_is_announced_once(capsys):
    with announcing_torch(err=False):
        for name in ("numpy", "torch", "torch"):
            assert sys.meta_path[0].find_spec(name, None) is None
    assert capsys.readouterr().out == "Loading PyTorch.\n"


def test_lines_wrap_between_words_and_a_command_can_still_be_pasted():
    assert wrap("Set --dry-run for /a/very/long/path now", 12) == "Set\n--dry-run\nfor\n/a/very/long/path\nnow"
    assert wrap("猫猫猫 犬犬犬", 12) == "猫猫猫\n犬犬犬"
    command = "  splitrt client --join 'my runs/first run/client.ticket' --name pi"
    wrapped = wrap(command, 40)
    assert max(map(len, wrapped.splitlines())) <= 40
    assert shlex.split(wrapped.replace("\\\n", "")) == shlex.split(command)


def test_neither_a_sentence_nor_a_table_can_steer_the_terminal(capsys):
    say("[bold]a\x1b[2J", text_table(["Name\x07", "Time"], [["[red]b\x1b", "5"]], text_columns=1))
    assert capsys.readouterr().out.splitlines() == [r"[bold]a\x1b[2J", r"Name\x07    Time", r"[red]b\x1b     5"]


def test_rows_line_up_below_wide_characters():
    assert str(Rows([{"name": "猫猫猫", "n": 1}, {"name": "a", "n": 2.5}])) == "name    n\n猫猫猫  1\na       2.5"
