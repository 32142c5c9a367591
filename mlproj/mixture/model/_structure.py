"""Covariance models: whether volume, shape and orientation are equal, variable or absent.

Volume and shape are the mean of a component's log-eigenvalues and their departures from it, so
sharing either is a set of linear equalities, which combine with any limits that the user adds.
"""

from dataclasses import dataclass

import numpy as np

from mlproj._kernels import _covariance
from mlproj.mixture.model import _axes

_MAX_SCALING_SWEEPS = 500
# The objective is quadratic in the error of a log-volume, so this leaves only rounding.
_VOLUME_TOL = 1e-9
# Given covariances follow a model if they do so to this share, which allows for printed figures.
_SAME = 1e-4


@dataclass(frozen=True)
class Structure:
    """One of mclust's models. Each part is "E" (equal), "V" (variable) or "I" (identity)."""

    volume: str
    shape: str
    orientation: str
    # scikit-learn's types store nothing twice; mclust's codes always give whole matrices.
    compact: bool = False

    @property
    def diagonal(self) -> bool:
        return self.orientation == "I"

    @property
    def tied(self) -> bool:
        return "V" not in (self.volume, self.shape, self.orientation)

    @property
    def is_linear(self) -> bool:
        """Whether the covariances form a linear family, so that `pool` alone fits them."""
        return self.tied or self.shape == "I" or "E" not in self._code

    @property
    def _code(self) -> str:
        return self.volume + self.shape + self.orientation

    def pool(self, scatters: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Average the scatters over the components if tied, and over the axes if spherical."""
        pooled = scatters
        if self.tied:
            pooled = _covariance.average(pooled, shares)[None]
        if self.shape == "I":
            pooled = pooled.mean(axis=1, keepdims=True)
        return scatters if pooled is scatters else np.broadcast_to(pooled, scatters.shape).copy()

    def align(
        self,
        scatters: np.ndarray,
        shares: np.ndarray,
        axes: np.ndarray | None,
        logs: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the pooled scatters' variances along new axes, and those axes.

        The new axes fit the log-eigenvalues ``logs`` at least as well as ``axes`` did.
        """
        if self.orientation != "E" or self.tied:
            values, axes = _covariance.decompose(scatters)
            if self._code == "EEV":
                values = np.broadcast_to(_covariance.average(values, shares), values.shape)
            return values, axes
        if axes is None or logs is None:
            # Uneven weights keep the average from being round where the components are not.
            axes = _axes.principal(scatters, shares * np.geomspace(1, 1.1, len(shares)))
        elif self.shape == "E":
            axes = _axes.principal(scatters, shares * np.exp(logs.mean() - logs.mean(axis=1)))
        else:
            axes = _axes.rotate(axes, scatters, shares[:, None] * np.exp(-logs))
        return ((scatters @ axes) * axes).sum(axis=1), axes

    def fit_logs(self, logs: np.ndarray, shares: np.ndarray, near: np.ndarray | None) -> np.ndarray:
        """Return the likeliest log-eigenvalues under `equalities`, given those of the scatters."""
        if (self.volume, self.shape) == ("E", "V"):
            volumes = logs.mean(axis=1)
            shared = np.logaddexp.reduce(volumes + np.log(shares / shares.sum()))
            return logs + (shared - volumes)[:, None]
        if (self.volume, self.shape) == ("V", "E"):
            return _share_shape(logs, shares / shares.sum(), logs if near is None else near)
        return logs

    def eigenvalue_variables(self, n_components: int, n_features: int) -> np.ndarray:
        """Number the distinct eigenvalues: entry (j, i) is component j's variable along axis i."""
        rows = n_components if "V" in (self.volume, self.shape) else 1
        columns = 1 if self.shape == "I" else n_features
        distinct = np.arange(rows * columns).reshape(rows, columns)
        return np.broadcast_to(distinct, (n_components, n_features))

    def equalities(
        self, n_components: int, n_features: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return sums of log-eigenvalues that are zero, where sharing variables cannot do.

        Each is a row of variables, and all have the same coefficients.
        """
        at = self.eigenvalue_variables(n_components, n_features)
        if (self.volume, self.shape) == ("E", "V") and n_components > 1:
            return np.hstack([at[:-1], at[1:]]), np.repeat([-1.0, 1], n_features)
        if (self.volume, self.shape) == ("V", "E") and min(at.shape) > 1:
            corners = np.stack([at[:-1, :-1], at[:-1, 1:], at[1:, :-1], at[1:, 1:]], axis=-1)
            return corners.reshape(-1, 4), np.array([1.0, -1, -1, 1])
        return None

    def count_angles(self, spherical: np.ndarray, n_features: int) -> int:
        """Count the parameters that orient the axes. A component held spherical has none."""
        frames = {"I": 0, "E": not spherical.all(), "V": np.sum(~spherical)}[self.orientation]
        return int(frames) * n_features * (n_features - 1) // 2

    def count_parameters(self, n_components: int, n_features: int) -> int:
        """Count the covariances' parameters when no limit holds any."""
        copies = {"I": 0, "E": 1, "V": n_components}
        n_angles = self.count_angles(np.zeros(n_components, dtype=bool), n_features)
        return copies[self.volume] + copies[self.shape] * (n_features - 1) + n_angles

    def departure(self, matrices: np.ndarray) -> str | None:
        """Say what this model has that some covariances lack, if anything."""
        variances = _covariance.diagonals(matrices)
        units = np.sqrt(_covariance.outer_products(variances, matrices))
        logs = np.log(variances if self.diagonal else _covariance.decompose(matrices)[0])
        volumes = logs.mean(axis=1)
        shapes, scaled = logs - volumes[:, None], matrices / np.exp(volumes)[:, None, None]
        gaps = {}
        if self.diagonal:
            gaps["zeros off the diagonal"] = matrices / units - np.eye(logs.shape[1])
        if self.volume == "E":
            gaps["equal volumes"] = volumes - volumes[0]
        if self.shape == "I":
            gaps["round shapes"] = shapes
        elif self.shape == "E":
            gaps["equal shapes"] = shapes - shapes[0]
        if self.orientation == "E" and self.shape == "E":
            gaps["equal axes"] = (scaled - scaled[0]) * np.exp(volumes[0]) / units[0]
        elif self.orientation == "E":
            # Matrices share their axes just when they commute.
            scaled = matrices / variances.sum(axis=1)[:, None, None]
            gaps["equal axes"] = np.array([np.abs(x @ scaled - scaled @ x).max() for x in scaled])
        return next((what for what, gap in gaps.items() if np.abs(gap).max() > _SAME), None)

    def publish(self, stack: np.ndarray, typical: int = 0) -> np.ndarray:
        """Return a stack in the shape of `covariances_`. Spheres are read at column ``typical``."""
        if not self.compact:
            return _covariance.as_matrices(stack).copy()
        if self.shape == "I":
            stack = stack[:, typical]
        return (stack[0] if self.tied else stack).copy()

    def expand(self, published: np.ndarray, n_components: int, n_features: int) -> np.ndarray:
        """Undo `publish`."""
        if not self.compact:
            return (_covariance.diagonals(published) if self.diagonal else published).copy()
        stack = published[..., None] if self.shape == "I" else published
        return np.broadcast_to(stack, self.stack_shape(n_components, n_features)).copy()

    def stack_shape(self, n_components: int, n_features: int) -> tuple[int, ...]:
        return (n_components, *(n_features,) * (1 if self.diagonal else 2))


def _share_shape(logs: np.ndarray, shares: np.ndarray, near: np.ndarray) -> np.ndarray:
    """Fit one shape and a volume each, in turns. No turn is worse than the volumes of ``near``."""
    row_centres = logs.mean(axis=1)
    column_centres = logs.mean(axis=0) - logs.mean()
    scatters = np.exp(logs - row_centres[:, None] - column_centres)
    volumes = np.exp(near.mean(axis=1) - row_centres)
    for _ in range(_MAX_SCALING_SWEEPS):
        shape = (shares / volumes) @ scatters
        earlier, volumes = volumes, scatters @ (1 / shape) / len(shape)
        if np.abs(volumes / earlier - 1).max() < _VOLUME_TOL:
            break
    return (np.log(volumes) + row_centres)[:, None] + (np.log(shape) + column_centres)


_CODES = ["EII", "VII"] + [
    volume + shape + orientation for orientation in "IEV" for shape in "EV" for volume in "EV"
]
MCLUST_MODELS = {code: Structure(code[0], code[1], code[2]) for code in _CODES}
STRUCTURES = {
    "full": Structure("V", "V", "V", compact=True),
    "tied": Structure("E", "E", "E", compact=True),
    "diag": Structure("V", "V", "I", compact=True),
    "spherical": Structure("V", "I", "I", compact=True),
    **MCLUST_MODELS,
}
