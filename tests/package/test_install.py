"""splitrt as users install it: outside the checkout, with only its declared dependencies."""

import shutil
import subprocess
import sys

import pytest

from splitrt import __version__
from tests.launch.support import stand_in_ssh, write_hosts
from tests.live.harness import assert_weights, plain_fedavg, settings, summary
from tests.package.environments import DEPENDENCIES, ROOT, link_packages, make_environment, run

pytestmark = pytest.mark.system

SHORT = settings("train.rounds=1", "train.batches_per_round=2", "plan.time_limit_s=1")


def install(folder, source):
    python = make_environment(folder / "env", DEPENDENCIES)
    run(python, "-m", "pip", "install", source, cwd=folder)
    assert run(python, "-c", "import splitrt; print(splitrt.__file__)", cwd=folder).startswith(str(folder / "env/lib"))
    return python.with_name("splitrt")


@pytest.fixture(scope="module")
def from_wheel(tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(sys.executable, "-m", "build", "--outdir", folder, ROOT, cwd=folder)  # By way of the source archive.
    return install(folder, folder / f"splitrt-{__version__}-py3-none-any.whl")


@pytest.fixture
def from_git(tmp_path):
    """From a repository of the files as they are now, whether or not they are committed."""
    if not shutil.which("git"):
        pytest.skip("needs git")
    repository = tmp_path / "repository"
    run("git", "init", repository, cwd=tmp_path)
    git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.com", "--git-dir", repository / ".git")
    run(*git, "add", "pyproject.toml", "README.md", "splitrt", cwd=ROOT)
    run(*git, "commit", "--no-gpg-sign", "--message", "A release", cwd=ROOT)
    return install(tmp_path, f"git+{repository.as_uri()}")


@pytest.mark.parametrize("source", ["from_wheel", "from_git"])
def test_a_plain_install_has_this_version_and_runs_the_demo_and_a_new_job(source, request, tmp_path):
    command = request.getfixturevalue(source)
    assert run(command, "--version", cwd=tmp_path) == f"splitrt {__version__}\n"
    assert "#SBATCH" in run(command, "slurm", "helper", "--join", "ticket", cwd=tmp_path)
    run(command, "init", "mine", cwd=tmp_path)
    for name, start in {"demo": ["demo"], "new": ["run", "mine/job.toml"]}.items():
        run(command, *start, "--out", name, *SHORT, cwd=tmp_path)
        assert summary(tmp_path / name)["status"] == "finished" and (tmp_path / name / "report.html").exists()


@pytest.mark.parametrize(
    "arguments",
    [
        "run --set train.preset=paper",
        "estimate --set plan.same_cuts=true",
        "sweep --vary plan.planner=auto,exact",
        "compare",
    ],
)
def test_a_plain_install_refuses_what_needs_a_solver_before_it_starts(from_wheel, arguments, job, tmp_path):
    name, *rest = arguments.split()
    (folder := tmp_path / "empty").mkdir()
    done = subprocess.run([from_wheel, name, job, *rest], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 2 and f"{from_wheel.parent}/python -m pip install 'highspy" in done.stderr, done.stderr
    assert not any(folder.glob("*/*"))


def test_launch_installs_itself_on_a_bare_host_which_trains_without_solvers(from_wheel, job, out, tmp_path):
    """The host's own Python has what a device needs, as a Jetson has its torch."""
    ssh = stand_in_ssh(tmp_path / "hosts") | {"PIP_NO_INDEX": "1"}
    ssh["PYTHONPATH"] = str(link_packages(tmp_path / "host's packages", DEPENDENCIES))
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
    system = link_packages(tmp_path / "system", DEPENDENCIES)
    host = {"HOME": str(tmp_path), "PYTHON": sys.executable, "PYTHONPATH": str(system)}
    output = run(ROOT / "launch/setup-jetpack.sh", cwd=tmp_path, env=host)
    assert "ok     torch" in output and "splitrt is ready" in output
    installed = {path.name.partition("-")[0] for path in tmp_path.glob(".splitrt/lib/*/site-packages/*.dist-info")}
    assert installed - {"pip", "setuptools"} == {"splitrt"}
