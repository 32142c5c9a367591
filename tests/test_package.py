"""What someone gets who installs the package and never sees the repository."""

import pydoc
import runpy
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pandas as pd
import pytest
import setuptools

import mlproj

ROOT = Path(__file__).resolve().parents[1]
TARGETS = {"credit": "Status", "penguins": "species", "hpc": "class", "flights": "arr_delay"}


@pytest.mark.parametrize("name", TARGETS)
def test_loaders_give_the_files(name):
    load, expected = (
        getattr(mlproj.datasets, f"load_{name}"),
        pd.read_csv(ROOT / f"datasets/{name}.csv"),
    )
    X, y = load(return_X_y=True)
    assert load().equals(expected) and y.equals(expected.pop(TARGETS[name])) and X.equals(expected)


def test_the_version_has_one_source(capsys):
    mlproj.show_config()
    assert f"mlproj: {mlproj.__version__}\n" in capsys.readouterr().out
    assert f"## {mlproj.__version__}\n" in (ROOT / "CHANGELOG.md").read_text("utf-8")
    assert version("mlproj") == mlproj.__version__


def test_a_built_package_has_its_data_and_subpackages(monkeypatch, tmp_path):
    settings = {}
    monkeypatch.setattr(setuptools, "setup", settings.update)
    monkeypatch.chdir(ROOT)
    runpy.run_path("setup.py")
    packages = setuptools.find_packages(include=["mlproj*"])
    distribution = setuptools.Distribution({"packages": packages, "script_name": "setup.py"})
    build = settings["cmdclass"]["build_py"](distribution)
    build.build_lib = str(tmp_path)
    build.ensure_finalized()
    build.run()
    script = """if True:
        import os, sys, mlproj
        assert mlproj.__file__.startswith(os.getcwd())
        assert mlproj.constraints and mlproj.inspection and mlproj.optimize
        assert not {"matplotlib", "dask"} & set(sys.modules)
        print(len(mlproj.datasets.load_hpc()))
    """
    monkeypatch.delenv("MLPROJ_KERNELS", raising=False)
    assert subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path).strip() == b"4331"


@pytest.mark.parametrize(
    "module",
    [
        "additive",
        "constraints",
        "export",
        "inspection",
        "mixture",
        "optimize",
        "logistic",
        "ordinal",
    ],
)
def test_help_prints_short_types(module):
    for name in (package := getattr(mlproj, module)).__all__:
        assert "numpy._typing" not in pydoc.render_doc(getattr(package, name)), name
