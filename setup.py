"""Build the compiled kernels, and copy the data sets into the package.

Without a compiler the install goes on, and uses NumPy's kernels.
"""

import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_py import build_py

FOLDER = "mlproj/_kernels/native"
# These follow the user's CFLAGS, and so override fast math. At linking, that would also make the
# whole process flush small numbers to zero.
EXACT_MATH = ["-O2", "-fno-fast-math", "-fno-unsafe-math-optimizations"]
# One wheel serves Python 3.11 and later, but free-threaded builds have no limited API.
IS_LIMITED = not sysconfig.get_config_var("Py_GIL_DISABLED")


class BuildWithData(build_py):
    """Also copy the tables and their credits, whose one home is the top folder ``datasets``."""

    def run(self) -> None:
        super().run()
        self.mkpath(str(target := Path(self.build_lib, "mlproj", "datasets", "data")))
        for path in (*Path("datasets").glob("*.csv"), Path("datasets", "README.md")):
            self.copy_file(str(path), str(target))


native = Extension(
    "mlproj._kernels.native._native",
    [f"{FOLDER}/_native.c"],
    depends=[f"{FOLDER}/_native_{part}.h" for part in ("loops", "matrices", "missing")],
    define_macros=[("Py_LIMITED_API", "0x030B0000")] if IS_LIMITED else [],
    extra_compile_args=[*EXACT_MATH, "-g0", "-fno-math-errno", "-ffp-contract=fast"],
    extra_link_args=EXACT_MATH,
    py_limited_api=IS_LIMITED,
    optional=True,
)
setup(
    cmdclass={"build_py": BuildWithData},
    ext_modules=[native],
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if IS_LIMITED else {},
)
