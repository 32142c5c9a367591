"""The compiled kernels are built safely under unusual flags and interpreters."""

import os
import runpy
import shutil
import subprocess
import sysconfig
from pathlib import Path

import pytest
import setuptools

ROOT = Path(__file__).resolve().parents[3]


def settings(monkeypatch):
    """Return the arguments that setup.py gives to setuptools."""
    found = {}
    monkeypatch.setattr(setuptools, "setup", lambda **given: found.update(given))
    runpy.run_path(str(ROOT / "setup.py"))
    return found


@pytest.mark.skipif(os.name == "nt" or not shutil.which("cc"), reason="It needs a C compiler.")
@pytest.mark.parametrize("flag", ["-ffast-math", "-Ofast", "-ffinite-math-only"])
def test_fast_math_is_overridden_or_else_refused(monkeypatch, flag):
    (native,) = settings(monkeypatch)["ext_modules"]
    command = ["cc", "-E", f"-I{sysconfig.get_path('include')}", *native.sources, flag]
    ours, bare = (
        subprocess.run(command + x, cwd=ROOT, capture_output=True)
        for x in (native.extra_compile_args, [])
    )
    assert ours.returncode == 0 and b"fast math gives up" in bare.stderr


@pytest.mark.parametrize("is_free_threaded", [0, 1])
def test_only_builds_with_a_lock_use_the_limited_api(monkeypatch, is_free_threaded):
    plain = sysconfig.get_config_var
    monkeypatch.setattr(
        sysconfig, "get_config_var", lambda x: is_free_threaded if "GIL" in x else plain(x)
    )
    found = settings(monkeypatch)
    (native,) = found["ext_modules"]
    uses = [native.py_limited_api, native.define_macros, found["options"]]
    assert list(map(bool, uses)) == [not is_free_threaded] * 3
