"""Build the site into ``build/docs``. A warning fails the build.

The pages are copied with the repository's layout, so that their relative links work in both places.
The README becomes the front page, and the navigation and the API pages are written around them.
"""

import inspect
import shutil
import sys
from pathlib import Path

from sphinx.cmd.build import main

import mlproj

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
SOURCE, SITE = ROOT / "build/docs-source", ROOT / "build/docs"
COPIED = "docs/*.md", "docs/*.png", "examples/*.ipynb", "datasets/*.md", "C*.md", "LICENSE"
# Each section's title, and the captions and pages of its sidebar.
SECTIONS = {
    "Guide": {
        "Start here": "tutorial choosing switching",
        "Classifying": "logistic additive serving ordinal discriminant decisions inference",
        "Clustering": "clustering mixture links imputation",
        "For every estimator": "constraints data inspection scale ../datasets/README",
    },
    "Notebooks": {"Worked examples": "../examples/*"},
    "API": {"Modules": "../api/mlproj*"},
    "Methods": {
        "The engine": "engine rosen rosen-classic zabotin qp nearest-point",
        "The estimators": "methods",
        "Measurements": "benchmarks*",
    },
    "Project": {"Releases and code": "../CHANGELOG ../CONTRIBUTING architecture"},
}
MODULES = (
    "",
    ".constraints",
    ".mixture",
    ".additive",
    ".inspection",
    ".export",
    ".datasets",
    ".optimize",
)


def toctree(pages, *options):
    """Return a MyST table of contents of these pages."""
    return "\n".join(["", "```{toctree}", ":glob:", ":maxdepth: 1", *options, *pages, "```\n"])


def write_navigation():
    """Write the front page, and a page for each section that lists its contents."""
    for title, groups in SECTIONS.items():
        trees = (toctree(pages.split(), f":caption: {name}") for name, pages in groups.items())
        (SOURCE / f"docs/all-{title.lower()}.md").write_text(f"# {title}\n{''.join(trees)}")
    sections = toctree([f"docs/all-{title.lower()}" for title in SECTIONS], ":hidden:")
    (SOURCE / "index.md").write_text((ROOT / "README.md").read_text("utf-8") + sections, "utf-8")


def heading(text):
    """Return a reStructuredText title."""
    return f"{text}\n{'=' * len(text)}\n\n"


def object_page(module, name):
    """Return the page of a public object. A class lists its methods, with the inherited ones."""
    own, text = getattr(module, name), f"{heading(name)}.. currentmodule:: {module.__name__}\n\n"
    if not inspect.isclass(own):
        return f"{text}.. autofunction:: {name}\n"
    methods = [
        method
        for method, function in inspect.getmembers(own, inspect.isroutine)
        if not method.startswith("_")
        and str(getattr(function, "__module__", "")).startswith("mlproj")
        or (method in ("fit_transform", "score") and hasattr(own, "fit"))
    ]
    listed = "".join(f"   .. automethod:: {method}\n" for method in dict.fromkeys(methods))
    return f"{text}.. autoclass:: {name}\n\n{listed}"


def write_api():
    """Write a page for each module, and for each public name where it is first exported."""
    (SOURCE / "api/objects").mkdir(parents=True)
    seen = set()
    for suffix in MODULES:
        module = sys.modules[f"{mlproj.__name__}{suffix}"]
        names = [name for name in module.__all__ if name not in seen]
        seen.update(names)
        for name in names:
            (SOURCE / f"api/objects/{name}.rst").write_text(object_page(module, name))
        table = "".join(f"   {name}\n" for name in names)
        pages = "".join(f"   objects/{name}\n" for name in names)
        (SOURCE / f"api/{module.__name__}.rst").write_text(
            f"{heading(module.__name__)}.. automodule:: {module.__name__}\n\n"
            f".. autosummary::\n   :nosignatures:\n\n{table}\n.. toctree::\n   :hidden:\n\n{pages}"
        )


if __name__ == "__main__":
    for folder in SOURCE, SITE:
        shutil.rmtree(folder, ignore_errors=True)
    for path in (path for pattern in COPIED for path in ROOT.glob(pattern)):
        (copy := SOURCE / path.relative_to(ROOT)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(path, copy)
    write_navigation()
    write_api()
    folders = ["-c", HERE, "-d", SOURCE / ".doctrees", SOURCE, SITE]
    sys.exit(main(["-q", "--fail-on-warning", *map(str, folders)]))
