"""The 14 covariance models of Celeux and Govaert (1995), under the codes that mclust gives them.

A covariance is ``volume * D @ diag(shape) @ D.T``, where the shape has a product of one and the
orientation D is orthogonal. A model says which of the three are equal across the components.

The log-volume is the mean of the log-eigenvalues, and the log-shape is their departure from it. So
sharing either is a set of linear equalities, which combine with the user's constraints.
"""

from dataclasses import dataclass

import numpy as np

from mlproj._kernels import _common_axes, _covariance

_MAX_SCALING_SWEEPS = 500
# The objective is quadratic in the error of a log-volume, so this leaves only rounding.
_VOLUME_TOL = 1e-9
# Given covariances follow a model if they do so to this relative error, as printed figures would.
_MODEL_TOL = 1e-4


@dataclass(frozen=True)
class Structure:
    """A covariance model. Each part is "E" (equal), "V" (variable) or "I" (identity)."""

    volume: str
    shape: str
    orientation: str
    # Whether `covariances_` omits what is zero or repeated, as for scikit-learn's four types.
    compact: bool = False

    @property
    def diagonal(self) -> bool:
        """Whether the covariances are diagonal matrices."""
        return self.orientation == "I"

    @property
    def tied(self) -> bool:
        """Whether all components have the same covariance."""
        return "V" not in (self.volume, self.shape, self.orientation)

    @property
    def is_linear(self) -> bool:
        """Whether the model is a linear subspace of matrices, so averaging scatters fits it.

        That holds for the full, tied, diagonal and spherical models.
        """
        return self.tied or self.shape == "I" or "E" not in self._code

    @property
    def _code(self) -> str:
        """The model's three letters, such as "VEV"."""
        return self.volume + self.shape + self.orientation

    def pool(self, scatters: np.ndarray, shares: np.ndarray) -> np.ndarray:
        """Average the scatters over the components if tied, and over the axes if spherical.

        The components count by their ``shares`` of the rows. The shape stays the same, and other
        models get ``scatters`` back.
        """
        pooled = scatters
        if self.tied:
            pooled = _covariance.average(pooled, shares)[None]
        if self.shape == "I":
            pooled = pooled.mean(axis=1, keepdims=True)
        return scatters if pooled is scatters else np.broadcast_to(pooled, scatters.shape).copy()

    def fit_axes(
        self,
        scatters: np.ndarray,
        shares: np.ndarray,
        axes: np.ndarray | None,
        logs: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Return the scatters' (k, d) variances along updated eigenvectors, and those vectors.

        The eigenvectors are None for a diagonal model. Where components share them but differ
        otherwise, they are improved from the previous ``axes`` with the previous log-eigenvalues
        ``logs`` held fixed, and the components weighted by their ``shares`` of the rows. Both are
        None in the first iteration.
        """
        if self.orientation != "E" or self.tied:
            values, axes = _covariance.decompose(scatters)
            if self._code == "EEV":
                values = np.broadcast_to(_covariance.average(values, shares), values.shape)
            return values, axes
        if axes is None or logs is None:
            # Uneven weights keep the average from being spherical where the components are not.
            axes = _common_axes.principal_axes(scatters, shares * np.geomspace(1, 1.1, len(shares)))
        elif self.shape == "E":
            axes = _common_axes.principal_axes(
                scatters, shares * np.exp(logs.mean() - logs.mean(axis=1))
            )
        else:
            axes = _common_axes.improve(axes, scatters, shares[:, None] * np.exp(-logs))
        return ((scatters @ axes) * axes).sum(axis=1), axes

    def fit_log_eigenvalues(
        self, logs: np.ndarray, shares: np.ndarray, start: np.ndarray | None
    ) -> np.ndarray:
        """Return the (k, d) maximum-likelihood log-eigenvalues under an equal volume or shape.

        ``logs`` are the log variances along the eigenvectors, and ``shares`` the components' shares
        of the rows. An equal shape needs an iteration, from the log-eigenvalues ``start``, or from
        ``logs`` if that is None. Unless just one of volume and shape is "E" and the other "V",
        ``logs`` is returned.
        """
        if (self.volume, self.shape) == ("E", "V"):
            volumes = logs.mean(axis=1)
            shared = np.logaddexp.reduce(volumes + np.log(shares / shares.sum()))
            return logs + (shared - volumes)[:, None]
        if (self.volume, self.shape) == ("V", "E"):
            return _fit_common_shape(logs, shares / shares.sum(), logs if start is None else start)
        return logs

    def eigenvalue_variables(self, n_components: int, n_features: int) -> np.ndarray:
        """Return a (k, d) array that gives each component's eigenvalues their variable numbers.

        Eigenvalues that the model makes equal share a number.
        """
        rows = n_components if "V" in (self.volume, self.shape) else 1
        columns = 1 if self.shape == "I" else n_features
        distinct = np.arange(rows * columns).reshape(rows, columns)
        return np.broadcast_to(distinct, (n_components, n_features))

    def equalities(
        self, n_components: int, n_features: int
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return the linear equalities on log-eigenvalues for an equal volume or shape, or None.

        The result is (variables, coefficients), with ``logs[variables] @ coefficients == 0``.
        Models that `eigenvalue_variables` already expresses need none.
        """
        at = self.eigenvalue_variables(n_components, n_features)
        if (self.volume, self.shape) == ("E", "V") and n_components > 1:
            return np.hstack([at[:-1], at[1:]]), np.repeat([-1.0, 1], n_features)
        if (self.volume, self.shape) == ("V", "E") and min(at.shape) > 1:
            corners = np.stack([at[:-1, :-1], at[:-1, 1:], at[1:, :-1], at[1:, 1:]], axis=-1)
            return corners.reshape(-1, 4), np.array([1.0, -1, -1, 1])
        return None

    def count_angles(self, spherical: np.ndarray, n_features: int) -> int:
        """Count the free rotation angles of all the covariances' eigenvectors.

        Components in the mask ``spherical`` need none.
        """
        frames = {"I": 0, "E": not spherical.all(), "V": np.sum(~spherical)}[self.orientation]
        return int(frames) * n_features * (n_features - 1) // 2

    def count_parameters(self, n_components: int, n_features: int) -> int:
        """Count the covariances' free parameters when there are no constraints."""
        copies = {"I": 0, "E": 1, "V": n_components}
        n_angles = self.count_angles(np.zeros(n_components, dtype=bool), n_features)
        return copies[self.volume] + copies[self.shape] * (n_features - 1) + n_angles

    def unmet_property(self, matrices: np.ndarray) -> str | None:
        """Name a property of this model, such as "equal volumes", that the matrices lack.

        ``matrices`` are (k, d, d) covariances. Returns None if they follow the model.
        """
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
        return next((what for what, gap in gaps.items() if np.abs(gap).max() > _MODEL_TOL), None)

    def to_public_shape(self, stack: np.ndarray, column: int = 0) -> np.ndarray:
        """Convert one matrix or diagonal per component to the shape of `covariances_`.

        A spherical model takes its one variance from this ``column``.
        """
        if not self.compact:
            return _covariance.as_matrices(stack).copy()
        if self.shape == "I":
            stack = stack[:, column]
        return (stack[0] if self.tied else stack).copy()

    def from_public_shape(
        self, published: np.ndarray, n_components: int, n_features: int
    ) -> np.ndarray:
        """Convert an array shaped like `covariances_` to one matrix or diagonal per component."""
        if not self.compact:
            return (_covariance.diagonals(published) if self.diagonal else published).copy()
        stack = published[..., None] if self.shape == "I" else published
        return np.broadcast_to(stack, self.stack_shape(n_components, n_features)).copy()

    def stack_shape(self, n_components: int, n_features: int) -> tuple[int, ...]:
        """Return the shape of the covariances inside a fit: (k, d) if diagonal, else (k, d, d)."""
        return (n_components, *(n_features,) * (1 if self.diagonal else 2))


def _fit_common_shape(logs: np.ndarray, shares: np.ndarray, start: np.ndarray) -> np.ndarray:
    """Return (k, d) log-eigenvalues with one shape and a volume for each component.

    They maximise the likelihood of the log variances ``logs``, weighted by ``shares``. Shape and
    volumes are updated in turn, as in Celeux and Govaert, from the volumes of ``start``. No update
    lowers the likelihood.
    """
    row_centres = logs.mean(axis=1)
    column_centres = logs.mean(axis=0) - logs.mean()
    scatters = np.exp(logs - row_centres[:, None] - column_centres)
    volumes = np.exp(start.mean(axis=1) - row_centres)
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


def structure_for(covariance_type: str, n_features: int) -> Structure:
    """Return the covariance model of this name. With no continuous columns it is a diagonal one."""
    return STRUCTURES[covariance_type if n_features else "VVI"]
