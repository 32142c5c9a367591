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
ESTIMATORS = [name for name, public in PUBLIC.items() if hasattr(public, "fit")]
ALGORITHMS = [
    "bootstrap",
    "constraint_path",
    "minimize",
    "nearest_point",
    "rosen",
    "select_mixture",
    "solve_qp",
]
STATISTICS = ["aic", "bic", "constraint_report", "icl", "impute", "summary", "test_constraints"]


def sections(public):
    """Return the text under each heading of a numpydoc docstring."""
    parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(public) or "", flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def undocumented_arguments(public):
    """Return the arguments of a function, or of a class's own constructor, not in Parameters."""
    function = public.__init__ if inspect.isclass(public) else public
    if not getattr(function, "__module__", "").startswith("mlproj"):
        return set()
    entries = re.findall(r"^[\w*][^:\n]*", sections(public).get("Parameters", ""), re.MULTILINE)
    documented = re.findall(r"\w+", " ".join(entries))
    return set(inspect.signature(function).parameters) - {"self", *documented}


def members(public):
    """Return the public methods and the properties' getters that mlproj defines for a class."""
    found = dict(inspect.getmembers(public)) if inspect.isclass(public) else {}
    functions = {name: getattr(x, "fget", x) for name, x in found.items() if name[0] != "_"}
    return {
        name: function
        for name, function in functions.items()
        if (inspect.isfunction(function) or inspect.ismethod(function))
        and function.__module__.startswith("mlproj")
    }


def only_raises(method):
    """Whether a method is documented as one that the estimator does not support."""
    return "Always." in sections(method).get("Raises", "")


@pytest.fixture
def figures():
    """Draw without a screen, and close the figures afterwards."""
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_have_examples_that_run_and_show_output(name, figures):
    public = PUBLIC[name]
    assert any(x.want for x in doctest.DocTestParser().get_examples(sections(public)["Examples"]))
    # Inherited methods have examples too, and each example must import what it uses.
    for label, documented in {name: public, **members(public)}.items():
        test = doctest.DocTestParser().get_doctest(inspect.getdoc(documented), {}, label, None, 0)
        assert doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test).failed == 0


@pytest.mark.parametrize("name", PUBLIC)
def test_public_names_and_their_methods_document_arguments_and_results(name):
    public = PUBLIC[name]
    assert not undocumented_arguments(public)
    if inspect.isfunction(public) and public is not mlproj.show_config:
        assert "Returns" in sections(public)
    for label, member in members(public).items():
        assert not undocumented_arguments(member), label
        assert "Returns" in sections(member) or only_raises(member), label


@pytest.mark.parametrize("name", [*ESTIMATORS, *ALGORITHMS])
def test_estimators_and_methods_have_see_also_and_references(name):
    public = PUBLIC[name]
    assert {"See Also", "References"} <= set(sections(public))
    assert name in ALGORITHMS or "Attributes" in sections(public)
    for label, member in members(public).items():
        if label in STATISTICS and not only_raises(member):
            assert {"See Also", "References"} <= set(sections(member)), label


@pytest.mark.parametrize("name", constraints.__all__)
def test_the_table_and_the_docstring_give_each_constraints_arguments(name):
    table = (ROOT / "docs/constraints.md").read_text("utf-8")
    arguments = inspect.signature(PUBLIC[name]).parameters.values()
    listed = [x.name if x.default is x.empty else f"{x.name}={x.default!r}" for x in arguments]
    assert f"`{name}({', '.join(listed)})`" in table
    documented = re.findall(r"^(\w[\w, ]*) : ", inspect.getdoc(PUBLIC[name]), re.MULTILINE)
    assert ", ".join(documented).split(", ") == [x.name for x in arguments]
