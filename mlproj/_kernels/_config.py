"""Say how mlproj runs on this machine."""

from importlib.metadata import version

from mlproj._kernels.native import _compiled
from mlproj._rows import single_threaded_blas
from mlproj._version import __version__


def show_config() -> None:
    """Print the versions of mlproj and its libraries, the row kernels in use, and the threads.

    The environment variable ``MLPROJ_KERNELS`` forces any of the available kernels.

    Examples
    --------
    The values depend on the installation.

    >>> from mlproj import show_config
    >>> show_config()  # doctest: +ELLIPSIS
    mlproj: ...
    kernels: ...
    threads: ...
    numpy: ...
    scipy: ...
    scikit-learn: ...
    pandas: ...
    """
    print(f"mlproj: {__version__}")
    print(f"kernels: {_compiled.ACTIVE} (available: {', '.join(_compiled.AVAILABLE)})")
    if not _compiled.native:
        print("The compiled kernels were not built. Reinstall with GCC or Clang for faster fits.")
    with single_threaded_blas() as n_threads:
        print(f"threads: {n_threads}")
    for name in ("numpy", "scipy", "scikit-learn", "pandas"):
        print(f"{name}: {version(name)}")
