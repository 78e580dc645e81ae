"""splitrt as users install it: outside the checkout, with only its declared dependencies."""

import shutil
import sys

import pytest

from tests.launch.support import stand_in_ssh, write_hosts
from tests.live.harness import assert_weights, plain_fedavg, settings, summary
from tests.package.environments import DEPENDENCIES, DEVICE_REQUIREMENTS, ROOT, link_packages, make_environment, run

pytestmark = pytest.mark.system

SHORT = settings("train.rounds=1", "train.batches_per_round=2", "plan.time_limit_s=1")


def install(folder, source):
    python = make_environment(folder / "env", DEPENDENCIES)
    run(python, "-m", "pip", "install", source, cwd=folder)
    assert run(python, "-c", "import splitrt; print(splitrt.__file__)", cwd=folder).startswith(str(folder / "env/lib"))
    return python.with_name("splitrt")


def assert_demo_runs(command, folder):
    run(command, "demo", "--out", "demo", *SHORT, cwd=folder)
    assert summary(folder / "demo")["status"] == "finished"


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder)  # By way of the source archive.
    return install(folder, next(folder.glob("*.whl")))


def test_a_built_wheel_runs_the_demo_and_has_its_templates(from_wheel, tmp_path):
    assert_demo_runs(from_wheel, tmp_path)
    assert "#SBATCH" in run(from_wheel, "slurm", "helper", "--join", "ticket", cwd=tmp_path)
    assert "job.toml" in run(from_wheel, "init", "mine", cwd=tmp_path)


@pytest.mark.sweep
def test_an_install_from_a_git_url_runs_the_demo(tmp_path):
    if not (shutil.which("git") and (ROOT / ".git").exists()):
        pytest.skip("needs git and a clone")
    assert_demo_runs(install(tmp_path, f"git+{ROOT.as_uri()}"), tmp_path)


def test_launch_installs_itself_on_a_bare_host_which_trains_without_solvers(from_wheel, job, out, tmp_path):
    """The host's own Python has what a device needs, as a Jetson has its torch."""
    ssh = stand_in_ssh(tmp_path / "hosts") | {"PIP_NO_INDEX": "1"}
    ssh["PYTHONPATH"] = str(link_packages(tmp_path / "host's packages", DEVICE_REQUIREMENTS))
    (tmp_path / "hosts/bin/python3").symlink_to(sys.executable)
    helpers, clients = dict.fromkeys(["h1", "h2"], "pi"), dict.fromkeys("abc", "pi")
    hosts = write_hosts(tmp_path / "h.toml", helpers, clients, python="~/.splitrt/bin/python")
    run(from_wheel, "launch", job, "--hosts", hosts, "--out", out, "--install", cwd=tmp_path, env=ssh)
    assert_weights(out, plain_fedavg([["a", "b", "c"]] * 2))

    def host_has(module):
        program = f"import importlib.util as u; print(u.find_spec('{module}') is not None)"
        return run(tmp_path / "hosts/pi/.splitrt/bin/python", "-c", program, cwd=tmp_path, env=ssh) == "True\n"

    optional = ("splitrt", "highspy", "ortools", "pulp", "matplotlib", "torchvision", "PIL")
    assert list(filter(host_has, optional)) == ["splitrt"]


def test_the_jetsons_script_makes_the_light_install_and_keeps_the_systems_torch(tmp_path):
    system = link_packages(tmp_path / "system", DEVICE_REQUIREMENTS)
    host = {"HOME": str(tmp_path), "PYTHON": sys.executable, "PYTHONPATH": str(system)}
    output = run(ROOT / "launch/setup-jetpack.sh", cwd=tmp_path, env=host)
    assert "ok     torch" in output and "splitrt is ready" in output
    installed = {path.name.partition("-")[0] for path in tmp_path.glob(".splitrt/lib/*/site-packages/*.dist-info")}
    assert installed - {"pip", "setuptools"} == {"splitrt"}
