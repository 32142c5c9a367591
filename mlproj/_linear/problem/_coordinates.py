"""The centred and scaled coordinates in which a linear model is fitted."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import NDArray

from mlproj._kernels import far_shift
from mlproj._limits import TrainingData
from mlproj._rows import Floats

# Squares of a column outside this range of sizes overflow or vanish.
_SMALLEST, _LARGEST = 1e-100, 1e100


@dataclass(frozen=True)
class Coordinates:
    """A *position* holds, for each score, ``coef * scale`` and then the score at ``center``.

    It is flat, and laid out as the parameters are. Entries that are not ``free`` stay at zero.
    Each scale is a power of two, so a bound that holds exactly here holds exactly on ``coef``.

    Where a method takes a ``shift``, its parameters are those of a model of ``X - shift``.
    ``far`` is the least shift that keeps sums over the rows accurate.
    """

    center: Floats
    scale: Floats
    far: Floats | None
    free: NDArray[np.bool_]

    @classmethod
    def of(cls, data: TrainingData, mean: Floats, deviation: Floats) -> Self:
        """Fit the coordinates to columns with the given moments."""
        free = np.ones(data.shape, dtype=bool)
        free[:, -1] = data.has_intercept
        free[data.n_coef_rows :, :-1] = False
        if data.is_multinomial and data.reference is not None:
            free[data.reference] = False
        if not data.has_intercept:
            mean, deviation = np.zeros_like(mean), np.hypot(mean, deviation)
        if (huge := np.flatnonzero(~(deviation < _LARGEST))).size:
            raise ValueError(
                f"The columns {data.column_names(huge)} vary by more than {_LARGEST:g}. "
                "Rescale them, for example with MaxAbsScaler."
            )
        scale = np.exp2(np.round(np.log2(np.where(deviation < _SMALLEST, 1.0, deviation))))
        return cls(mean, scale, far_shift(mean, deviation), free)

    @cached_property
    def scales(self) -> Floats:
        """The scale of each entry, which is one for the scores."""
        return np.concatenate([self.scale, [1.0]] * len(self.free))

    @cached_property
    def sizes(self) -> Floats:
        """The size of each entry's column over its scale."""
        return np.concatenate([1 + np.abs(self.center) / self.scale, [1.0]] * len(self.free))

    def entries(self, columns: NDArray[np.intp] | None) -> NDArray[np.intp]:
        """Return the entries of these columns, or of all, in one score after another."""
        every = np.arange(self.free.size).reshape(self.free.shape)
        return (every if columns is None else every[:, columns]).ravel()

    def restricted(self, columns: NDArray[np.intp]) -> Self:
        """Return the coordinates of a model with these columns alone, the intercept's last."""
        own = columns[:-1]
        return type(self)(self.center[own], self.scale[own], None, self.free[:, columns])

    def parameters(self, position: Floats, shift: Floats | None = None) -> Floats:
        parameters = (position / self.scales).reshape(self.free.shape)
        if shift is not self.center:
            parameters[:, -1] -= parameters[:, :-1] @ self._remaining(shift)
        return parameters

    def position(self, parameters: Floats) -> Floats:
        central = parameters[:, -1] + parameters[:, :-1] @ self.center
        return np.column_stack([parameters[:, :-1], central]).ravel() * self.scales

    def pull_back(self, derivatives: Floats, shift: Floats | None = None) -> Floats:
        """Turn derivatives in the flat parameters, on the last axis, into ones in the position."""
        if shift is self.center:
            return derivatives / self.scales
        rows = derivatives.reshape(-1, self.free.shape[1]).copy()
        rows[:, :-1] -= rows[:, -1:] * self._remaining(shift)
        return rows.reshape(derivatives.shape) / self.scales

    def _remaining(self, shift: Floats | None) -> Floats:
        return self.center if shift is None else self.center - shift
