"""Say how mlproj runs on this machine."""

from importlib.metadata import version

from mlproj._kernels.native import _compiled
from mlproj._rows import single_threaded_blas


def show_config() -> None:
    """Print which row kernels are in use, the number of threads, and the libraries' versions.

    The environment variable ``MLPROJ_KERNELS`` forces any of the available kernels.
    """
    print(f"kernels: {_compiled.ACTIVE} (available: {', '.join(_compiled.AVAILABLE)})")
    if not _compiled.native:
        print("The compiled kernels were not built. Reinstall with GCC or Clang for faster fits.")
    with single_threaded_blas() as n_threads:
        print(f"threads: {n_threads}")
    for name in ("numpy", "scipy", "scikit-learn", "pandas"):
        print(f"{name}: {version(name)}")
