"""The tutorial notebook, in a real Jupyter kernel."""

import sys
from pathlib import Path

import pytest

NOTEBOOK = Path(__file__).parents[2] / "examples" / "tutorial.ipynb"
#: It runs after the tutorial's own cells. The expected figure is plain PyTorch's.
CHECKS = """
import psutil

assert abs(accuracy(trained) - max(row["test_accuracy"] for row in run.table())) < 0.005
assert accuracy(model) < 0.3 < 0.6 < accuracy(trained)
assert run.warnings == [] and sent == [each.bytes for each in smaller.rounds]
assert [row["wire.codec"] for row in comparison.table()] == ["auto", "int8"]
assert psutil.Process().children(recursive=True) == []
"""


@pytest.mark.system
def test_the_tutorial_notebook_runs_from_top_to_bottom(tmp_path, monkeypatch):
    nbclient, nbformat = pytest.importorskip("nbclient"), pytest.importorskip("nbformat")
    pytest.importorskip("ipykernel")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=":")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = nbformat.read(NOTEBOOK, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(CHECKS))
    nbclient.NotebookClient(notebook, timeout=240, resources={"metadata": {"path": str(tmp_path)}}).execute()
    nbformat.write(notebook, tmp_path / "executed.ipynb")

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert "".join(output.get("text", "") for output in outputs).count("Round 3/3: test_accuracy") == 1
    pages = [output.data["text/html"] for output in outputs if "text/html" in output.get("data", {})]
    assert ["<iframe" in page for page in pages] == [False, True, True]
    assert [output.text for output in outputs if output.get("name") == "stderr"] == []
