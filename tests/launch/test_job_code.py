import pytest

from splitrt._errors import InputError
from splitrt._job.code import Code
from splitrt._job.load import load_job
from splitrt._launch.job_code import files_to_copy, packages_to_allow, packages_to_install


def fill(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()


def test_code_is_copied_but_neither_data_nor_environments(job):
    fill(job.parent, "lib/more.py", "data/a.npz", ".git/hook.py", "env/pyvenv.cfg", "env/lib/six.py")
    assert list(files_to_copy(load_job(job), [])) == ["lib/more.py", "tiny.py"]


def test_a_pattern_adds_files_but_never_a_runs_keys(job):
    fill(job.parent, "more/words.txt", "more/run/run.json", "more/run/keys.json", "more/run/operator.ticket")
    assert list(files_to_copy(load_job(job), ["more"])) == ["more/run/run.json", "more/words.txt", "tiny.py"]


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
    assert packages_to_allow(load_job(job, [setting.format("lab.parts:thing")])) == ["lab"]
    with pytest.raises(InputError, match=r"Move \.\./parts\.py into it"):
        files_to_copy(load_job(job, [setting.format("../parts.py:thing")]), [])


@pytest.mark.parametrize("setting", ['train.strategy="{}"', 'plan.planner="{}"', 'train.callbacks=["{}"]'])
def test_what_only_the_coordinator_loads_is_not_asked_of_devices(job, setting):
    assert packages_to_allow(load_job(job, [setting.format("lab.parts:Thing")])) == []
    assert list(files_to_copy(load_job(job, [setting.format("../parts.py:Thing")]), [])) == ["tiny.py"]


def test_torchmetrics_is_installed_only_for_a_job_that_names_it(job):
    loaded = load_job(job, ['train.metrics={ error = "torchmetrics:MeanSquaredError" }'])
    assert (packages_to_allow(loaded), packages_to_install(loaded)) == (["torchmetrics"], ["torchmetrics"])
    assert packages_to_install(load_job(job)) == []
