"""The quickstart, notebooks, docstrings and every Python block of the manual run as written."""

import doctest
import inspect
import re
import runpy
from decimal import Decimal
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import mlproj
from mlproj import additive, constraints, datasets, inspection, mixture, optimize

ROOT = Path(__file__).resolve().parents[1]
MANUAL = runpy.run_path(str(ROOT / "docs/outputs.py"))
NUMBER = re.compile(r"(-?\d+(?:\.\d+)?(?:e[-+]?\d+)?)")

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")


def test_quickstart_shows_an_active_nonlinear_constraint_in_each_model(capsys):
    runpy.run_path(str(ROOT / "examples/quickstart.py"), run_name="__main__")
    printed = capsys.readouterr().out
    for name in ("missed defaults", "spread"):
        assert re.search(rf"^ *{name}.* True ", printed, re.MULTILINE)


@pytest.mark.parametrize("page", MANUAL["PAGES"], ids=lambda page: page.name)
def test_manual_runs_in_any_folder_and_shows_its_output(page):
    shown, fresh = (NUMBER.split(x) for x in (page.read_text("utf-8"), MANUAL["refreshed"](page)))
    assert " ".join(fresh[::2]).split() == " ".join(shown[::2]).split()
    for old, new in zip(shown[1::2], fresh[1::2], strict=True):
        # Another processor can change the last digit that is printed.
        digit = 1.01 * 10.0 ** Decimal(old).as_tuple().exponent
        assert float(new) == pytest.approx(float(old), rel=1e-3, abs=max(digit, 1e-9))


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.ipynb")), ids=lambda path: path.name)
def test_notebook_runs_without_warnings_and_draws(path, tmp_path):
    notebook = nbformat.read(path, as_version=4)
    NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert not [output.text for output in outputs if "Warning" in output.get("text", "")]
    assert any("image/png" in output.get("data", {}) for output in outputs)


PUBLIC = {
    name: getattr(module, name)
    for module in (mlproj, additive, constraints, datasets, inspection, mixture, optimize)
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
