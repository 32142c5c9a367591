"""Build the compiled kernels. Without a compiler the install goes on, and uses NumPy's."""

from setuptools import Extension, setup

FOLDER = "mlproj/_rows/kernels"
native = Extension(
    "mlproj._rows.kernels._native",
    [f"{FOLDER}/_native.c"],
    depends=[f"{FOLDER}/_native_loops.h"],
    extra_compile_args=["-O2", "-g0", "-fno-math-errno", "-ffp-contract=fast"],
    py_limited_api=True,
    optional=True,
)
setup(ext_modules=[native], options={"bdist_wheel": {"py_limited_api": "cp311"}})
