import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from splitrt._errors import InputError
from splitrt._launch.services import slurm_script, systemd_unit
from tests.live.harness import splitrt

ROOT = Path(__file__).parents[2]
ODD = """50% "of" $HOME's \\ @role ;"""


def needs(tool):
    return pytest.mark.skipif(not shutil.which(tool), reason=f"needs {tool}")


def test_a_unit_keeps_odd_text_as_one_word():
    unit = systemd_unit(["client", "--name", ODD, "--data", "a\nb"], None, "pi")
    # By the rules of systemd.syntax(7) and systemd.service(5).
    assert r''' client --name "50%% \"of\" $$HOME's \\ @role ;" --data "a\x0ab"''' + "\n" in unit


def test_no_unit_runs_as_root():
    with pytest.raises(InputError, match="--user NAME"):
        systemd_unit(["helper"], None, "root")


@pytest.mark.parametrize(("role", "out"), [("helper", None), ("run", Path("out"))])
def test_a_unit_leaves_cuda_its_setuid_helper_and_its_device_files(role, out):
    # By systemd.exec(5), each of these sets or implies NoNewPrivileges, or hides /dev/nvidia*.
    harmful = (
        "NoNewPriv",
        "DynamicUser",
        "Private",
        "Device",
        "ProtectKernel",
        "ProtectClock",
        "Restrict",
        "SystemCall",
    )
    assert not [line for line in systemd_unit([role], out, "pi").splitlines() if line.startswith(harmful)]


def test_a_coordinator_resumes_once_its_folder_holds_a_run(tmp_path, monkeypatch):
    echo = tmp_path / "echo"
    echo.write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    echo.chmod(0o755)
    monkeypatch.setattr(sys, "executable", str(echo))
    monkeypatch.chdir(tmp_path)
    script = slurm_script(["run", "--out", ODD], Path(ODD))

    def arguments():
        return subprocess.check_output(["sh", "-c", script], text=True).splitlines()[2:]

    assert arguments() == ["run", "--out", ODD]
    Path(ODD).mkdir()
    Path(ODD, "run.json").touch()
    assert arguments() == ["run", "--out", ODD, "--resume"]


@pytest.mark.parametrize(
    ("command", "message"),
    [
        (["helper", "--join", "t", "--nme", "x"], "--nme"),
        (["plan"], "cannot be wrapped"),
        (["run", "JOB"], "--out DIR"),
    ],
)
def test_the_wrapped_command_is_checked_at_once(job, command, message):
    result = splitrt("slurm", *(job if word == "JOB" else word for word in command))
    assert result.returncode == 2 and message in result.stdout, result.stdout


@pytest.mark.system
@needs("systemd-analyze")
@pytest.mark.parametrize("role", ["client", "helper", "coordinator"])
def test_systemd_accepts_the_units(job, tmp_path, role):
    folder = tmp_path / "100% a 'folder'"
    folder.mkdir()
    arguments = [job, "--out", ODD] if role == "coordinator" else ["--join", "my.ticket", "--name", ODD]
    unit = tmp_path / f"splitrt-{role}.service"
    unit.write_text(splitrt("systemd", "--user", "daemon", role, *arguments, cwd=folder, check=True).stdout)
    verified = subprocess.run(["systemd-analyze", "verify", unit], capture_output=True, text=True)
    assert verified.returncode == 0 and unit.name not in verified.stderr, verified.stderr
    assert {"User=daemon", "WantedBy=multi-user.target"} <= set(unit.read_text().splitlines())


@pytest.mark.system
@needs("shellcheck")
def test_shellcheck_accepts_the_scripts(tmp_path):
    (tmp_path / "helper.sbatch").write_text(slurm_script(["helper", "--join", "my ticket"], None))
    (tmp_path / "run.sbatch").write_text(slurm_script(["run", "job.toml", "--out", "out"], Path("out")))
    scripts = [*ROOT.glob("launch/*.sh"), *ROOT.glob("scripts/*.sh"), ROOT / ".ci/run", *tmp_path.iterdir()]
    checked = subprocess.run(["shellcheck", "--external-sources", *scripts], capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout
