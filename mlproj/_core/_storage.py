"""The format version that a pickled estimator carries."""

from typing import Any

# Raise this when what an estimator stores changes, and migrate older states in `_migrate`.
FORMAT_VERSION = 6


class VersionedMixin:
    """Stamp pickles with the format version. List it before BaseEstimator."""

    def __getstate__(self) -> dict[str, Any]:
        """Return the state to pickle, with ``_format_version`` added."""
        return {**super().__getstate__(), "_format_version": FORMAT_VERSION}  # type: ignore[dict-item]

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore and migrate a pickled state. Raise a ValueError if its format is unknown."""
        state = dict(state)
        if (version := state.pop("_format_version", None)) not in range(1, FORMAT_VERSION + 1):
            raise ValueError(
                f"This {type(self).__name__} was saved in format {version}, and this mlproj reads "
                f"up to {FORMAT_VERSION}. Load it with the release that saved it or a later one."
            )
        super().__setstate__(state)  # type: ignore[misc]
        self._migrate(version)

    def _migrate(self, version: int) -> None:
        """Update an estimator just unpickled from format ``version``. By default, do nothing."""
