"""Build the E-step and the M-step of a fit from the estimator's settings and the data."""

from dataclasses import dataclass, replace

import numpy as np

from mlproj._core import Progress, is_auto, require_memory
from mlproj._limits import BlockLayout, BlockLimit, BlockName
from mlproj._rows import column_names
from mlproj.constraints._mixture import limits_by_block
from mlproj.mixture._arguments import MixtureSettings
from mlproj.mixture._footprint import check_memory
from mlproj.mixture.em._loop import EM
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._expectation import Expectation
from mlproj.mixture.estep._linked import with_links
from mlproj.mixture.estep._sizes import Sizes
from mlproj.mixture.model._columns import Columns
from mlproj.mixture.model._floors import Floors
from mlproj.mixture.model._redundancy import Redundancy
from mlproj.mixture.model._structure import STRUCTURES, Structure
from mlproj.mixture.mstep._maximization import Maximizer
from mlproj.mixture.mstep._region import StatedLimits

# The limits on one block of variables, by the name of the constraint that set them.
NamedLimits = dict[str, list[BlockLimit]]


@dataclass(frozen=True)
class Setup:
    """A fit that is ready to start, and what is needed to state its result for all columns."""

    # EM on the columns that are kept.
    em: EM
    # The redundant columns that EM does not see, and how to restore them.
    set_aside: Redundancy
    # As in `Expectation`, for all columns.
    missing_log_densities: np.ndarray | float
    # What the columns that are set aside add to the mean log-likelihood.
    offset: float


def set_up(mixture: MixtureSettings, data: Data) -> Setup:
    """Check the constraints against the data, drop redundant columns, and build EM on the rest.

    Constant or collinear columns count as redundant only with ``reg_covar="auto"``. The result also
    holds what is needed to put them back.
    """
    k, d, names = mixture.n_components, mixture.n_features_in_, column_names(mixture)
    structure, trim = STRUCTURES[mixture.covariance_type], float(mixture.trim)
    expectation = Expectation(data, data.row_totals(k), trim)
    _check_enough_rows(expectation)
    # Listing the limits takes memory too, so the model is first checked without them.
    check_memory(structure, k, d, {})
    limits = limits_by_block(mixture.constraints, _layout(structure, k, np.arange(d), names))
    check_memory(structure, k, d, limits)

    columns = Columns.measure(data, expectation.row_totals, k, names)
    missing_log_densities = columns.log_densities if trim else np.zeros(d)
    reg_covar = None if is_auto(mixture.reg_covar) else float(mixture.reg_covar)
    if reg_covar is None:
        redundancy, set_aside = _find_redundancy(expectation, columns, structure, limits)
        columns = columns.with_scales_capped(redundancy.residual_deviations)
    else:
        redundancy = set_aside = Redundancy.none(d)
        columns = columns.without_floors()
    kept = set_aside.kept
    offset = set_aside.mean_log_density(columns.observed, missing_log_densities)

    expectation = _on_columns(expectation, kept, missing_log_densities)
    if limits[BlockName.SIZES]:
        expectation = _with_size_limits(expectation, limits[BlockName.SIZES], mixture.solver)
    expectation = with_links(expectation)

    if len(kept) < d:
        columns = columns.select(kept)
        limits[BlockName.MEANS] = _renumber_means(limits[BlockName.MEANS], d, kept)
    on_demand = _labels_anchor_components(expectation, len(kept))
    floors = Floors(columns, structure, redundancy.floors[kept], on_demand)
    layout = _layout(structure, k, kept, names)
    maximizer = Maximizer(limits, layout, floors, reg_covar, mixture.solver)

    em = EM(expectation, maximizer, mixture.tol, mixture.max_iter, Progress(mixture.verbose))
    return Setup(em, set_aside, missing_log_densities if trim else 0.0, offset)


def _layout(
    structure: Structure, n_components: int, columns: np.ndarray, names: np.ndarray | None
) -> BlockLayout:
    """Return the numbering of the weights, means and eigenvalues that constraints refer to.

    The mixture has the covariance model ``structure``, and covers the data's columns at the
    positions ``columns``. ``names`` has the names of all columns, or is None.
    """
    variables = structure.eigenvalue_variables(n_components, len(columns))
    return BlockLayout(variables, structure.diagonal, None if names is None else names[columns])


def _find_redundancy(
    expectation: Expectation,
    columns: Columns,
    structure: Structure,
    limits: dict[BlockName, NamedLimits],
) -> tuple[Redundancy, Redundancy]:
    """Return two `Redundancy`: all constant or collinear columns, and those that EM can drop.

    ``expectation`` holds the rows, and ``columns`` their statistics. A diagonal covariance
    ``structure`` has only constant ones. A column stays if ``limits`` involve it, if it may help to
    predict missing cells, or if all are constant.
    """
    is_constrained = np.zeros(len(columns.centre), dtype=bool)
    for own in limits[BlockName.MEANS].values():
        for limit in own:
            is_constrained[limit.entries % len(is_constrained)] = True
    found = Redundancy.find(
        expectation.data, columns, is_constrained, structure.diagonal, expectation.unit_weight
    )
    can_drop = ~is_constrained
    if expectation.row_totals.n_missing_cells:
        can_drop &= columns.constant
    # Limits on eigenvalues involve every column, and EM needs at least one column.
    if limits[BlockName.VARIANCES] or columns.constant.all():
        can_drop[:] = False
    return found, found.only(can_drop)


def _on_columns(
    expectation: Expectation, kept: np.ndarray, missing_log_densities: np.ndarray
) -> Expectation:
    """Return the E-step on only the data's columns at the positions ``kept``.

    ``missing_log_densities`` has, for each of the original columns, the log density that a missing
    cell counts for when rows are ranked for trimming.
    """
    data, row_totals = expectation.data, expectation.row_totals
    if len(kept) < len(missing_log_densities):
        data = data.with_columns(kept)
        if row_totals.n_missing_cells:
            row_totals = data.row_totals(len(row_totals.n_labelled))
    return Expectation(data, row_totals, expectation.trim, missing_log_densities[kept])


def _renumber_means(limits: NamedLimits, n_features: int, kept: np.ndarray) -> NamedLimits:
    """Return limits on the means, re-indexed for data that has only the columns ``kept``.

    Their entries index the flattened (k, n_features) means before, and (k, len(kept)) after.
    """

    def renumber(limit: BlockLimit) -> BlockLimit:
        components, features = np.divmod(limit.entries, n_features)
        return replace(limit, entries=components * len(kept) + np.searchsorted(kept, features))

    return {name: [renumber(limit) for limit in own] for name, own in limits.items()}


def _labels_anchor_components(expectation: Expectation, n_features: int) -> bool:
    """Tell whether labels tie so many rows to each component that none can collapse onto a few.

    That is so for a single component, if all rows are labelled and every component has some, or if
    each has more than ``n_features`` labelled rows. It is False if a class owns several components.
    """
    labelled = expectation.row_totals.n_labelled
    if len(labelled) == 1 or expectation.data.owners is not None:
        return len(labelled) == 1
    return bool(labelled.min() > (0 if labelled.sum() == expectation.n_rows else n_features))


def _with_size_limits(expectation: Expectation, limits: NamedLimits, method: str) -> Expectation:
    """Return the E-step under `ClusterSize` limits, whose dual the engine solves by ``method``.

    Raises a ValueError for Dask data, for links, and for trimming with row weights.
    """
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
    k = len(expectation.row_totals.n_labelled)
    require_memory(
        8 * 4 * k * expectation.data.n_rows,
        f"Exact counts of {expectation.data.n_rows:,} rows in {k:,} clusters",
        "Use WeightBounds in place of ClusterSize.",
    )
    boxes = {name: [*StatedLimits(enumerate(own)).boxes.values()] for name, own in limits.items()}
    total, owners = round(expectation.n_kept), expectation.data.owners
    sizes = Sizes.from_limits(boxes, expectation.row_totals, total, method, owners)
    return replace(expectation, sizes=sizes)


def _check_enough_rows(expectation: Expectation) -> None:
    """Raise a ValueError unless there are two rows, and one for each component after trimming."""
    k = len(expectation.row_totals.n_labelled)
    n_rows = int(expectation.row_totals.n_rows * (1 - expectation.trim) + 1e-9)
    if n_rows < k or expectation.data.n_rows < 2:
        raise ValueError(
            f"Expected n_samples >= n_components and at least 2, but got n_components={k} and "
            f"n_samples={n_rows}, not counting rows that are trimmed or weigh nothing."
        )
