"""Run the Python blocks of a Markdown page, and keep the output that the page shows up to date.

A ``text`` block right after a ``python`` block is that block's output. To write them all again, run
``python docs/outputs.py``, or name some pages. The tests compare them with a fresh run.
"""

import contextlib
import io
import re
import sys
import tempfile
from pathlib import Path

import pandas as pd
from matplotlib import pyplot

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```(\n\n```text\n.*?^```)?", re.MULTILINE | re.DOTALL)
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if BLOCK.search(page.read_text("utf-8"))
]


def refreshed(page):
    """Run a page's blocks in turn in an empty folder, and return it with their present output."""
    namespace, text = {}, page.read_text("utf-8")

    def run(block):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(block[1], page.name, "exec"), namespace)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return f"```python\n{block[1]}```" + (f"\n\n```text\n{lines}```" if block[2] else "")

    pyplot.switch_backend("Agg")
    wide = pd.option_context("display.width", 110, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), wide:
        text = BLOCK.sub(run, text)
    pyplot.close("all")
    return text


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        page.write_text(refreshed(page), "utf-8")
