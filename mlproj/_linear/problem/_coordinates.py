"""The centred and scaled coordinates in which a linear model is fitted."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mlproj._kernels import far_shift
from mlproj._limits import TrainingData
from mlproj._rows import Floats

# The squares of a column whose standard deviation is outside this range underflow or overflow.
_MIN_DEVIATION, _MAX_DEVIATION = 1e-100, 1e100


@dataclass(frozen=True)
class Coordinates:
    """The affine map between a model's parameters and its standardised *position*.

    For each score, a position holds ``coef * scale`` and then the score at ``center``. It is flat,
    and laid out as the parameters are. Entries that are not ``free`` stay at zero. Each scale is a
    power of two, so a bound that holds exactly on the position holds exactly on ``coef``.

    Only the first ``n_coef_rows`` scores have coefficients. The zeros that stand in for those of
    the others are not among the `entries`, so Hessian matrices have no rows for them.

    Where a method takes a ``shift``, its parameters are those of a model of ``X - shift``. ``far``
    is the shift that keeps sums over the rows accurate, from `far_shift`.
    """

    center: Floats
    scale: Floats
    far: Floats | None
    free: NDArray[np.bool_]
    n_coef_rows: int

    @classmethod
    def of(cls, data: TrainingData, mean: Floats, deviation: Floats) -> Self:
        """Return the coordinates that standardise columns with these means and standard deviations.

        Scales are rounded to powers of two, and are one for constant columns. Without an intercept
        nothing is centred. A deviation of 1e100 or more raises a ValueError.
        """
        free = np.ones(data.shape, dtype=bool)
        free[:, -1] = data.has_intercept
        free[data.n_coef_rows :, :-1] = False
        if data.is_multinomial and data.reference is not None:
            free[data.reference] = False
        if not data.has_intercept:
            mean, deviation = np.zeros_like(mean), np.hypot(mean, deviation)
        if (huge := np.flatnonzero(~(deviation < _MAX_DEVIATION))).size:
            raise ValueError(
                f"The columns {data.column_names(huge)} vary by more than {_MAX_DEVIATION:g}. "
                "Rescale them, for example with MaxAbsScaler."
            )
        scale = np.exp2(np.round(np.log2(np.where(deviation < _MIN_DEVIATION, 1.0, deviation))))
        return cls(mean, scale, far_shift(mean, deviation), free, data.n_coef_rows)

    @cached_property
    def scales(self) -> Floats:
        """The factor that standardises each flat parameter: its column's scale.

        It is one for an intercept.
        """
        return np.concatenate([self.scale, [1.0]] * len(self.free))

    @cached_property
    def sizes(self) -> Floats:
        """The factor by which centring magnifies the rounding error of each flat parameter.

        It is ``1 + abs(center) / scale`` for a coefficient, and one for an intercept.
        """
        return np.concatenate([1 + np.abs(self.center) / self.scale, [1.0]] * len(self.free))

    def entries(self, columns: NDArray[np.intp] | None = None) -> NDArray[np.intp]:
        """Return the flat parameter indices of ``columns`` of ``[X, 1]`` (None: all), by score.

        A score without coefficients gives only that of its intercept.
        """
        every = np.arange(self.free.size).reshape(self.free.shape)
        leading, others = every[: self.n_coef_rows], every[self.n_coef_rows :, -1]
        return np.append(leading if columns is None else leading[:, columns], others)

    def restricted(self, columns: NDArray[np.intp]) -> Self:
        """Return the coordinates for only ``columns`` of ``[X, 1]``, which end in the intercept."""
        own, free = columns[:-1], self.free[:, columns]
        return type(self)(self.center[own], self.scale[own], None, free, self.n_coef_rows)

    def parameters(self, position: Floats, shift: Floats | None = None) -> Floats:
        """Convert flat standardised parameters to those of a model of ``X - shift`` (None: X).

        The result has shape (n_scores, n_features + 1), with the intercepts last.
        """
        parameters = (position / self.scales).reshape(self.free.shape)
        if shift is not self.center:
            parameters[:, -1] -= parameters[:, :-1] @ self._center_after(shift)
        return parameters

    def position(self, parameters: Floats) -> Floats:
        """Convert (n_scores, n_features + 1) parameters in X's units to flat standardised ones."""
        score_at_center = parameters[:, -1] + parameters[:, :-1] @ self.center
        return np.column_stack([parameters[:, :-1], score_at_center]).ravel() * self.scales

    def pull_back(self, derivatives: Floats, shift: Floats | None = None) -> Floats:
        """Apply the chain rule, from derivatives in the parameters to the standardised ones.

        The last axis runs over the flat parameters of a model of ``X - shift``, or of X if None.
        """
        if shift is self.center:
            return derivatives / self.scales
        by_score = derivatives.reshape(-1, self.free.shape[1]).copy()
        by_score[:, :-1] -= by_score[:, -1:] * self._center_after(shift)
        return by_score.reshape(derivatives.shape) / self.scales

    def pull_back_entries(self, derivatives: Floats, shift: Floats | None = None) -> Floats:
        """Apply `pull_back` to derivatives whose last axis runs over the `entries` alone."""
        if self.n_coef_rows == len(self.free):
            return self.pull_back(derivatives, shift)
        leading = replace(self, free=self.free[: self.n_coef_rows])
        own, intercepts = np.split(derivatives, [leading.free.size], axis=-1)
        return np.concatenate([leading.pull_back(own, shift), intercepts], axis=-1)

    def _center_after(self, shift: Floats | None) -> Floats:
        """Return the centres of the columns of ``X - shift``, or of X if ``shift`` is None."""
        return self.center if shift is None else self.center - shift
