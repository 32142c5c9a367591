"""Build the compiled kernels. Without a compiler the install goes on, and uses NumPy's."""

import sysconfig

from setuptools import Extension, setup

FOLDER = "mlproj/_kernels/native"
# These follow the user's CFLAGS, and so override fast math. At linking, that would also make the
# whole process flush small numbers to zero.
EXACT_MATH = ["-O2", "-fno-fast-math", "-fno-unsafe-math-optimizations"]
# One wheel serves Python 3.11 and later, but free-threaded builds have no limited API.
IS_LIMITED = not sysconfig.get_config_var("Py_GIL_DISABLED")

native = Extension(
    "mlproj._kernels.native._native",
    [f"{FOLDER}/_native.c"],
    depends=[f"{FOLDER}/_native_loops.h"],
    define_macros=[("Py_LIMITED_API", "0x030B0000")] if IS_LIMITED else [],
    extra_compile_args=[*EXACT_MATH, "-g0", "-fno-math-errno", "-ffp-contract=fast"],
    extra_link_args=EXACT_MATH,
    py_limited_api=IS_LIMITED,
    optional=True,
)
setup(
    ext_modules=[native], options={"bdist_wheel": {"py_limited_api": "cp311"}} if IS_LIMITED else {}
)
