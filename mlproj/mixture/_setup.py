"""State a fit: the columns that take part, their floors, and the two steps of EM."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mlproj._core import Progress, is_auto, require_memory
from mlproj._limits import BlockLayout, BlockName
from mlproj._rows import column_names
from mlproj.constraints._mixture import limits_by_block
from mlproj.mixture._footprint import check_memory
from mlproj.mixture.em._loop import EM
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._expectation import Expectation
from mlproj.mixture.estep._linked import with_links
from mlproj.mixture.estep._sizes import Sizes
from mlproj.mixture.model._columns import Columns
from mlproj.mixture.model._floors import Floors
from mlproj.mixture.model._redundancy import Redundancy
from mlproj.mixture.model._structure import STRUCTURES
from mlproj.mixture.mstep._maximization import Maximizer


@dataclass(frozen=True)
class Setup:
    """EM on the columns that are not ``set_aside``. ``credits`` covers all columns.

    ``offset`` is what the columns that are set aside add to the mean log-likelihood. ``blurred``
    are the columns whose differences are lost in the rounding of a covariance matrix.
    """

    em: EM
    set_aside: Redundancy
    credits: np.ndarray | float
    offset: float
    blurred: np.ndarray


def set_up(mixture: Any, data: Data) -> Setup:
    k, d, names = mixture.n_components, mixture.n_features_in_, column_names(mixture)
    structure, trim = STRUCTURES[mixture.covariance_type], float(mixture.trim)
    census = data.census(k)
    expectation = Expectation(data, census, trim)
    _check_size(expectation)
    # Listing the limits takes memory too, so the model is first checked without them.
    check_memory(structure, k, d, {})
    layout = BlockLayout(structure.eigenvalue_variables(k, d), structure.diagonal, names)
    limits = limits_by_block(mixture.constraints, layout)
    check_memory(structure, k, d, limits)
    columns = Columns.measure(data, census, k, names)
    credits = columns.log_densities if trim else np.zeros(d)

    limited = np.zeros(d, dtype=bool)
    for rows in limits[BlockName.MEANS].values():
        for limit in rows:
            limited[limit.entries % d] = True
    ridge = None if is_auto(mixture.reg_covar) else float(mixture.reg_covar)
    floors, redundancy = np.zeros(d), Redundancy.none(d)
    if ridge is None:
        found = Redundancy.find(data, columns, limited, structure.diagonal, expectation.unit_weight)
        # A column stays if a limit is on it, or if it tells of cells that others are missing.
        idle = ~limited & (columns.constant | (not census.n_missing_cells))
        redundancy = found.only(idle & (not limits[BlockName.VARIANCES]) & ~columns.constant.all())
        floors[found.redundant], columns = found.variances, columns.narrowed(found.spreads)
    else:
        columns = columns.without_floors()

    kept, aside = redundancy.kept, redundancy.redundant
    observed = columns.observed[aside]
    offset = observed @ redundancy.log_densities + (1 - observed) @ credits[aside]
    expectation = replace(expectation, credits=credits)
    if len(aside):
        data, columns = data.with_columns(kept), columns.select(kept)
        census = data.census(k) if census.n_missing_cells else census
        expectation = Expectation(data, census, trim, credits[kept])
        variables = structure.eigenvalue_variables(k, len(kept))
        layout = BlockLayout(variables, structure.diagonal, None if names is None else names[kept])
        limits[BlockName.MEANS] = {
            name: [replace(x, entries=_renumbered(x.entries, d, kept)) for x in rows]
            for name, rows in limits[BlockName.MEANS].items()
        }
    if limits[BlockName.SIZES]:
        expectation = _limit_sizes(expectation, limits[BlockName.SIZES], mixture.solver)
    expectation = with_links(expectation)
    least = Floors(columns, structure, floors[kept], _are_rows_known(expectation, len(kept)))
    maximizer = Maximizer(limits, layout, least, ridge, mixture.solver)
    em = EM(expectation, maximizer, mixture.tol, mixture.max_iter, Progress(mixture.verbose))
    blurred = np.flatnonzero(redundancy.blurred)
    return Setup(em, redundancy, credits if trim else 0.0, float(offset), blurred)


def _are_rows_known(expectation: Expectation, n_features: int) -> bool:
    """Whether each component has rows of its own, and so cannot choose ones that are alike."""
    labelled = expectation.census.n_labelled
    if len(labelled) == 1 or expectation.data.owners is not None:
        return len(labelled) == 1
    return bool(labelled.min() > (0 if labelled.sum() == expectation.n_rows else n_features))


def _limit_sizes(
    expectation: Expectation, limits: dict[str, list[Any]], method: str
) -> Expectation:
    """Return the E-step under limits on the clusters' sizes."""
    if expectation.data.is_lazy:
        raise ValueError(
            "ClusterSize gives exact counts, which needs all rows in memory at once, so it "
            "cannot take Dask data. WeightBounds limits the clusters' shares, and can."
        )
    if expectation.data.links is not None:
        raise ValueError(
            "ClusterSize cannot be used together with must_link or cannot_link, as exact counts "
            "of linked rows are a packing problem. WeightBounds limits the clusters' shares."
        )
    if expectation.trim and expectation.data.has_weights:
        raise ValueError(
            "ClusterSize counts rows and trim counts weight, so they cannot be used together "
            "with sample_weight. Repeat the rows instead of weighting them."
        )
    k = len(expectation.census.n_labelled)
    require_memory(
        8 * 4 * k * expectation.data.n_rows,
        f"Exact counts of {expectation.data.n_rows:,} rows in {k:,} clusters",
        "Use WeightBounds in place of ClusterSize.",
    )
    total, owners = round(expectation.n_kept), expectation.data.owners
    sizes = Sizes.from_limits(limits, expectation.census, total, method, owners)
    return replace(expectation, sizes=sizes)


def _renumbered(means: np.ndarray, n_features: int, kept: np.ndarray) -> np.ndarray:
    components, features = np.divmod(means, n_features)
    return components * len(kept) + np.searchsorted(kept, features)


def _check_size(expectation: Expectation) -> None:
    k = len(expectation.census.n_labelled)
    n_rows = int(expectation.census.n_rows * (1 - expectation.trim) + 1e-9)
    if n_rows < k or expectation.data.n_rows < 2:
        raise ValueError(
            f"Expected n_samples >= n_components and at least 2, but got n_components={k} and "
            f"n_samples={n_rows}, not counting rows that are trimmed or weigh nothing."
        )
