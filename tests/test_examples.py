"""The quickstart, notebooks, docstrings and every Python block of the manual run as written."""

import doctest
import inspect
import re
import runpy
from pathlib import Path

import nbformat
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient

import mlproj
from mlproj import constraints, inspection, mixture, optimize

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def test_quickstart_shows_an_active_nonlinear_constraint_in_each_model(capsys):
    runpy.run_path(str(ROOT / "examples/quickstart.py"), run_name="__main__")
    printed = capsys.readouterr().out
    for name in ("missed defaults", "spread"):
        assert re.search(rf"^ *{name}.* True ", printed, re.MULTILINE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_manual_runs(page, monkeypatch):
    monkeypatch.chdir(ROOT)
    pyplot.switch_backend("Agg")
    namespace = {}
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), namespace)
    pyplot.close("all")


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.name)
def test_notebook_runs_without_warnings_and_draws(path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": path.parent}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
    assert any("image/png" in output.get("data", {}) for output in outputs)


PUBLIC = {
    name: getattr(module, name)
    for module in (mlproj, constraints, inspection, mixture, optimize)
    for name in module.__all__
}


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_have_docstrings_whose_examples_run(name):
    assert PUBLIC[name].__doc__
    for example in doctest.DocTestFinder().find(PUBLIC[name], name):
        assert doctest.DocTestRunner().run(example).failed == 0


@pytest.mark.parametrize("name", constraints.__all__)
def test_the_table_and_the_docstring_give_each_constraints_arguments(name):
    table = (ROOT / "docs/constraints.md").read_text("utf-8")
    arguments = inspect.signature(PUBLIC[name]).parameters.values()
    listed = [x.name if x.default is x.empty else f"{x.name}={x.default!r}" for x in arguments]
    assert f"`{name}({', '.join(listed)})`" in table
    documented = re.findall(r"^(\w[\w, ]*) : ", inspect.getdoc(PUBLIC[name]), re.MULTILINE)
    assert ", ".join(documented).split(", ") == [x.name for x in arguments]
