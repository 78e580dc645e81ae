import hashlib
import importlib
import os
import py_compile
import sys
from types import SimpleNamespace

import pytest

from splitrt._coordinator.fleet.code_check import CodeCheck
from splitrt._job.code import Code
from splitrt._job.digest import code_digests, differences
from splitrt._job.load import load_job
from splitrt._job.modules import fresh_job_code

JOB = """
model.build = "net.py:build"
data.load = "feed:load"
train.strategy = { name = "my rules.py:Mine" }
clients = [{ name = "pi" }]
helpers = [{ name = "server" }]
"""
FILES = {
    "job.toml": JOB,
    "net.py": "import os, sibling\nV = 1\ndef build():\n    from parts import deep\n    return V, sibling.V, deep.V\n",
    "sibling.py": "V = 1\n",
    "parts/deep.py": "from .deeper.leaf import V\n",
    "parts/deeper/__init__.py": "",
    "parts/deeper/leaf.py": "V = 1\n",
    "feed.py": "import importlib\nimportlib.import_module('plugin')\n",
    "plugin.py": 'TEXT = """a\n\n# b \n"""\nif TEXT:\n    V = 1\n',
    "my rules.py": "def Mine(): return 1\n",
    "unused.py": "V = 1\n",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    return tmp_path


def edit_unnoticed(folder):
    """Change every 1 to 2, beside cached bytecode whose size and time still match."""
    for file in folder.rglob("*.py"):
        py_compile.compile(file, invalidation_mode=py_compile.PycInvalidationMode.TIMESTAMP)
        before = file.stat()
        file.write_text(file.read_text().replace("1", "2"))
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def built(folder):
    code = Code(load_job(folder / "job.toml").folder, trusted=True)
    return *code.resolve("net.py:build", "model.build")(), code.resolve("my rules.py:Mine", "train.strategy")()


def test_a_job_that_is_loaded_again_uses_the_edited_code(folder):
    assert built(folder) == (1, 1, 1, 1)
    edit_unnoticed(folder)
    assert built(folder) == (2, 2, 2, 2)


def test_so_it_does_where_the_user_imported_the_file_first(folder):
    load_job(folder / "job.toml")
    sys.path.insert(0, str(folder))
    assert importlib.import_module("net").build() == (1, 1, 1)
    edit_unnoticed(folder)
    assert built(folder) == (2, 2, 2, 2)


def test_a_job_elsewhere_leaves_the_caller_what_it_imported_from_an_earlier_jobs_folder(folder, tmp_path_factory):
    (folder / "analysis.py").write_text("")
    sys.path.insert(0, str(folder))
    own = importlib.import_module("analysis")
    with fresh_job_code(folder):
        Code(folder, trusted=True).resolve("net.py:build", "model.build")
    assert "net" in sys.modules

    with fresh_job_code(tmp_path_factory.mktemp("other")):
        assert "analysis" not in sys.modules
    assert sys.modules.pop("analysis") is own and "net" not in sys.modules


def test_packages_installed_inside_the_folder_stay_loaded(folder):
    installed = folder / "env" / "site-packages"
    installed.mkdir(parents=True)
    (installed / "env.py").write_text("")
    sys.path.insert(0, str(installed))
    module = importlib.import_module("env")
    built(folder), built(folder)
    assert sys.modules.pop("env") is module


def digests(folder):
    return code_digests(load_job(folder / "job.toml"), Code(folder))


def test_digests_cover_what_the_settings_load_and_nothing_else(folder):
    assert digests(folder).keys() == FILES.keys() - {"job.toml", "unused.py"}
    assert list(code_digests([load_job(folder / "job.toml").data], Code(folder))) == ["feed.py", "plugin.py"]
    assert code_digests(load_job(folder / "job.toml"), Code(None)) == {}


def test_a_device_digests_nothing_outside_its_folder(folder):
    job = load_job(folder / "job.toml", ["model.build=../net.py:build"])
    assert code_digests(job.model, Code(folder / "parts")) == {}
    assert {"../net.py", "../sibling.py"} <= code_digests(job.model, Code(folder / "parts", trusted=True)).keys()


@pytest.mark.parametrize(
    ("old", "new", "differs"),
    [
        ("\n", "\r\n", False),
        ("TEXT =", "\ufeff# Notes\n\nTEXT =", False),
        ("    V = 1\n", "  # Why\n\n    V = 1  # One", False),
        ("V = 1", "V = 2", True),
        ("# b", "# c", True),
        ("a\n\n", "a\n", True),
        ("V = 1", "V = (", True),
    ],
)
def test_only_an_edit_that_matters_is_a_difference(folder, old, new, differs):
    before = digests(folder)
    (folder / "plugin.py").write_bytes(FILES["plugin.py"].replace(old, new).encode())
    (folder / "sibling.py").unlink()
    assert differences(before, digests(folder)) == (["plugin.py"] if differs else [])


def test_the_inside_of_an_f_string_counts_as_python_3_10_reads_it(folder):
    source = 'TEXT = f"""{(  \n\n    1)}"""'
    (folder / "plugin.py").write_text(source + "  # Notes\n")
    assert digests(folder)["plugin.py"] == hashlib.sha256(source.encode()).hexdigest()[:16]


@pytest.mark.parametrize("allowed", [False, True])
def test_a_device_with_other_files_is_turned_away_unless_that_is_allowed(folder, allowed):
    job = load_job(folder / "job.toml", [("fleet.allow_other_code", allowed)])
    check = CodeCheck(job, Code(folder, trusted=True), SimpleNamespace(code={}))
    assert check.objection(digests(folder)) is None
    (folder / "plugin.py").write_text("V = 2")
    objection = check.objection(digests(folder))
    assert objection is None if allowed else "plugin.py" in objection and "fleet.allow_other_code" in objection
