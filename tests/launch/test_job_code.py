import pytest

from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.digest import code_digests
from splitrt._job.load import load_job
from splitrt._launch.job_code import files_to_copy, packages_to_allow, packages_to_install

VALIDATES = 'data.validate="tiny.py:load"'


def fill(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


@pytest.fixture
def project(job):
    """A job with a file for each purpose."""
    fill(job.parent, "lib/__init__.py", "lib/unused.py", "lib/deep.py", "feed.py", "exam.py", "keys.py", "plot.py")
    fill(job.parent, "start.safetensors", ".env", "audit.html", "env/pyvenv.cfg", "env/lib/six.py", "words.txt")
    fill(job.parent, "run/run.json", "run/keys.json", "run/operator.ticket", "run/model.safetensors")
    (job.parent / "net.py").write_text("def build():\n    from lib import more")
    (job.parent / "lib/more.py").write_text("from . import deep")
    (job.parent / "notify.py").write_text("import keys, lib.deep")
    named = {"model.build": "net.py:build", "data.load": "feed:load", "data.test": "exam.py:test"}
    named |= {"train.metric": "exam.py:score", "model.weights": "start.safetensors"}
    return load_job(job, [*(f'{key}="{value}"' for key, value in named.items()), 'train.callbacks=["notify.py:Mail"]'])


MODELS_FILES = ["lib/__init__.py", "lib/deep.py", "lib/more.py", "net.py"]


def test_a_device_gets_only_the_code_that_it_loads_which_is_what_its_digests_cover(project):
    assert list(files_to_copy(project, [], ["helper"])) == MODELS_FILES
    assert list(files_to_copy(project, [], ["client"])) == ["feed.py", *MODELS_FILES]
    assert list(code_digests(project.model, Code(project.folder))) == MODELS_FILES


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("sys.path.append('vendor'); import cells", "vendor/cells.py"),
        ("importlib.import_module(f'zoo.{name}')", "zoo/small.py"),
        ("importlib.import_module(f'site_{name}')", "site_a.py"),
        ("exec(open(here / 'sizes.py').read()); mode = 'keys'", "sizes.py"),
    ],
)
def test_code_that_is_loaded_by_name_is_copied_too(project, line, file):
    fill(project.folder, file, "used_there.py")
    (project.folder / "net.py").write_text(line)
    (project.folder / file).write_text("import used_there")
    assert set(files_to_copy(project, [], ["helper"])) == {"net.py", file, "used_there.py"}


def test_a_wide_pattern_leaves_out_what_is_the_coordinators(project):
    added = files_to_copy(project, ["*.*", "run"]).keys() - files_to_copy(project, []).keys()
    assert added == {"plot.py", "tiny.py", "words.txt"}
    named = files_to_copy(project, ["start.safetensors", ".env", "run/keys.json", "run/operator.ticket"])
    assert named.keys() - files_to_copy(project, []).keys() == {"start.safetensors", ".env"}


@pytest.mark.parametrize("pattern", ["absent.txt", "../job/tiny.py", "/absent", "", "."])
def test_a_pattern_must_match_inside_the_jobs_folder(job, pattern):
    with pytest.raises(InputError, match="matches nothing inside"):
        files_to_copy(load_job(job), [pattern])


def test_code_outside_the_jobs_folder_is_refused_before_any_host_is_asked(job):
    with pytest.raises(InputError, match=r"Move \.\./net\.py into it"):
        files_to_copy(load_job(job, ['model.build="../net.py:build"']), [])


def test_of_a_library_only_the_named_module_is_allowed_and_only_if_it_is_not_stock(job):
    loaded = load_job(job, ['model.build="torchvision:resnet18"', 'train.loss="torchvision.ops:sigmoid_focal_loss"'])
    assert packages_to_allow(loaded) == ["torchvision.ops"]
    assert Code(None, ["torchvision.ops"]).resolve(loaded.train.loss, "train.loss").__name__ == "sigmoid_focal_loss"
    assert packages_to_allow(load_job(job, ['train.loss="torch.nn:MSELoss"'])) == []


def test_the_packages_that_a_job_names_are_allowed_or_installed(job):
    loaded = load_job(job, ['model.build="timm:resnet18"', 'data.load="lab.sets:load"', 'train.loss="tiny:loss"'])
    assert (packages_to_allow(loaded), packages_to_install(loaded)) == (["lab"], ["timm"])


@pytest.mark.parametrize(
    "setting",
    [
        'train.step="{}"',
        'data.collate="{}"',
        'data.validate="{}"',
        'train.metrics={{ f1 = "{}" }}',
        'train.gradient_rule="{}"',
        'wire.codec={{ name = "{}", keep = 0.1 }}',
    ],
)
def test_whatever_devices_load_is_allowed_and_must_be_in_the_folder(job, setting):
    assert packages_to_allow(load_job(job, [VALIDATES, setting.format("lab.parts:thing")])) == ["lab"]
    with pytest.raises(InputError, match=r"Move \.\./parts\.py into it"):
        files_to_copy(load_job(job, [VALIDATES, setting.format("../parts.py:thing")]), [])


@pytest.mark.parametrize("setting", ['train.strategy="{}"', 'plan.planner="{}"', 'train.callbacks=["{}"]'])
def test_what_only_the_coordinator_loads_is_not_asked_of_devices(job, setting):
    assert packages_to_allow(load_job(job, [setting.format("lab.parts:Thing")])) == []
    assert list(files_to_copy(load_job(job, [setting.format("../parts.py:Thing")]), [])) == ["tiny.py"]


def test_torchmetrics_is_installed_only_for_a_job_that_names_it(job):
    loaded = load_job(job, [VALIDATES, 'train.metrics={ error = "torchmetrics:MeanSquaredError" }'])
    assert (packages_to_allow(loaded), packages_to_install(loaded)) == (["torchmetrics"], ["torchmetrics"])
    assert packages_to_install(load_job(job)) == []


@pytest.mark.parametrize(
    ("code", "exports", "files"),
    [
        ("sys.path.insert(0, os.path.join(os.path.dirname(__file__), 'src')); import mlp", "", ["src/mlp.py"]),
        ("SRC = here / 'src' / 'inner'\nsys.path.append(SRC); from mlp import f", "", ["src/inner/mlp.py"]),
        ("import paths, mlp", "", ["paths.py", "src/mlp.py"]),
        ("from zoo import *", "__all__ = ['mlp']", ["zoo/__init__.py", "zoo/mlp.py"]),
        ("from zoo import *", "__all__ = names()", ["zoo/__init__.py", "zoo/cnn.py", "zoo/mlp.py"]),
        ("from zoo import *", "", ["zoo/__init__.py"]),
        ("import zoo, mlp; name = 'src'", "__all__ = ['mlp']", ["zoo/__init__.py"]),
    ],
)
def test_what_sys_path_or_a_star_reaches_is_checked_and_copied(project, code, exports, files):
    fill(project.folder, "src/mlp.py", "src/unused.py", "src/inner/mlp.py", "old/mlp.py", "zoo/mlp.py", "zoo/cnn.py")
    (project.folder / "paths.py").write_text("sys.path += [here + '/src']")
    (project.folder / "zoo/__init__.py").write_text(exports)
    (project.folder / "net.py").write_text(code)
    # A folder on the way to the one that is meant cannot be told from it.
    expected = {"net.py", *files, *(["src/mlp.py"] if "inner" in code else [])}
    assert code_digests(project.model, Code(project.folder)).keys() == expected
    assert files_to_copy(project, [], ["helper"]).keys() >= expected
