"""Say how mlproj runs on this machine."""

from importlib.metadata import version

from mlproj._rows._blocks import single_threaded_blas
from mlproj._rows.kernels import _compiled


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
