"""Build the E-step and the M-step of a fit from the estimator's settings and the data."""

from dataclasses import dataclass, replace
from itertools import compress

import numpy as np

from mlproj._core import Progress, is_auto, require_memory
from mlproj._kernels import DiscreteParts
from mlproj._limits import BlockLayout, BlockLimit, BlockName, Box, TableLayout
from mlproj._rows import column_names
from mlproj._tolerances import TINY
from mlproj.constraints._mixture import limits_by_block
from mlproj.mixture._arguments import MixtureSettings
from mlproj.mixture._footprint import check_memory
from mlproj.mixture.em._loop import EM
from mlproj.mixture.estep._data import Data
from mlproj.mixture.estep._expectation import Expectation
from mlproj.mixture.estep._linked import with_links
from mlproj.mixture.estep._passes import Rows
from mlproj.mixture.estep._sizes import Sizes
from mlproj.mixture.model._columns import Columns
from mlproj.mixture.model._floors import Floors
from mlproj.mixture.model._parts import DiscretePart, with_indicators
from mlproj.mixture.model._redundancy import Redundancy
from mlproj.mixture.model._shrinkage import Shrinkage, automatic_rows
from mlproj.mixture.model._structure import Structure, structure_for
from mlproj.mixture.mstep._maximization import Maximizer
from mlproj.mixture.mstep._region import StatedLimits
from mlproj.mixture.table._schema import COUNT, Schema

# The limits on one block of variables, by the name of the constraint that set them.
NamedLimits = dict[str, list[BlockLimit]]


@dataclass(frozen=True)
class Setup:
    """A fit that is ready to start, and what is needed to state its result for all columns."""

    # EM on the columns that are kept.
    em: EM
    # The redundant columns that EM does not see, and how to restore them.
    set_aside: Redundancy
    # As in `Expectation`, for the continuous columns that the fitted model scores.
    missing_log_densities: np.ndarray | float
    # What the columns that are set aside add to the mean log-likelihood.
    offset: float


def set_up(mixture: MixtureSettings, data: Data) -> Setup:
    """Check the constraints against the data, drop redundant columns, and build EM on the rest.

    Constant or collinear columns count as redundant only with ``reg_covar="auto"``. The result also
    holds what is needed to put them back.
    """
    k, schema, trim = mixture.n_components, mixture._schema, float(mixture.trim)
    d, dof = len(schema.continuous), float(mixture._wanted_dof)
    structure = structure_for(mixture.covariance_type, d)
    expectation = Expectation(data, data.row_totals(k), trim)
    _check_enough_rows(expectation)
    # Listing the limits takes memory too, so the model is first checked without them.
    check_memory(structure, k, d, {})
    limits = _state_limits(mixture, structure)
    check_memory(structure, k, d, limits)

    continuous = data if schema.is_numeric else data.with_columns(np.arange(d))
    names = np.fromiter(schema.names_at(schema.continuous), object)
    columns = Columns.measure(continuous, expectation.row_totals, k, names)
    missing_log_densities = columns.log_densities if trim else np.zeros(d)
    reg_covar = None if is_auto(mixture.reg_covar) else float(mixture.reg_covar)
    if reg_covar is None and d:
        redundancy, set_aside = _find_redundancy(
            replace(expectation, data=continuous), columns, structure, limits
        )
        columns = columns.with_scales_capped(redundancy.residual_deviations).with_floors_for(dof)
    else:
        redundancy = set_aside = Redundancy.none(d)
        columns = columns.without_floors()
    kept, parts = set_aside.kept, _whole_table_parts(schema, expectation)
    # No column is independent of the rest under Student's t, so one that is set aside is not
    # scored.
    is_gaussian = dof == np.inf
    offset = (
        set_aside.mean_log_density(columns.observed, missing_log_densities) if is_gaussian else 0
    )

    expectation = _on_columns(expectation, kept, missing_log_densities)
    if limits[BlockName.SIZES]:
        expectation = _with_size_limits(expectation, limits[BlockName.SIZES], mixture.solver)
    expectation = with_links(expectation)

    if len(kept) < d:
        columns = columns.select(kept)
        limits[BlockName.MEANS] = _limits_on_columns(limits[BlockName.MEANS], d, kept)
    on_demand = _labels_anchor_components(expectation, len(kept))
    floors = Floors(columns, structure, redundancy.floors[kept], on_demand)
    layout = BlockLayout(structure.eigenvalue_variables(k, len(kept)))
    maximizer = Maximizer(
        limits, layout, floors, reg_covar, mixture.solver, mixture.tol, dof, parts
    )
    maximizer.shrinkage = _shrinkage(mixture.shrinkage, expectation, maximizer)

    em = EM(expectation, maximizer, mixture.tol, mixture.max_iter, Progress(mixture.verbose))
    credits = missing_log_densities if is_gaussian else missing_log_densities[kept]
    return Setup(em, set_aside, credits if trim else 0.0, offset)


def _state_limits(mixture: MixtureSettings, structure: Structure) -> dict[BlockName, NamedLimits]:
    """Check the constraints of ``mixture`` against its columns, and return their limits by block.

    ``structure`` is the covariance model. Those on the means cover all continuous columns.
    """
    schema, n_columns = mixture._schema, len(mixture._schema.kinds)
    counts = schema.positions(COUNT)
    layout = TableLayout(
        structure.eigenvalue_variables(mixture.n_components, len(schema.continuous)),
        structure.diagonal,
        column_names(mixture),
        n_columns,
        schema.continuous,
        counts,
        {at: own.values for at, own in schema.levels.items()},
        sum(part.values.size for part in schema.parts()) - len(counts),
    )
    limits = limits_by_block(mixture.constraints, layout)
    for block, columns in (BlockName.RATES, counts), (BlockName.MEANS, schema.continuous):
        limits[block] = _limits_on_columns(limits[BlockName.MEANS], n_columns, columns)
    return limits


def _whole_table_parts(schema: Schema, expectation: Expectation) -> tuple[DiscretePart, ...]:
    """Return the schema's discrete parts, fitted to the rows of ``expectation`` as one cluster."""
    if not (parts := schema.parts()):
        return ()
    kernels = DiscreteParts([part.kernel() for part in parts], 1)
    (sums,) = expectation.data.sum(Rows.indicator_sums, kernels, expectation.unit_weight)
    sums = np.maximum(sums, TINY)  # A warm start can meet a column with no cells.
    return tuple(x.with_values(x.estimate(*own)) for x, own in with_indicators(parts, sums))


def _shrinkage(
    setting: float | str, expectation: Expectation, maximizer: Maximizer
) -> Shrinkage | None:
    """Return the imagined rows for this `shrinkage` setting, or None if it is zero.

    The weights are pulled towards equal ones or, if every row has a label, towards the labels'
    shares, so that a classifier's priors stay those of the data.
    """
    k, row_totals = maximizer.layout.n_components, expectation.row_totals
    n_imagined = automatic_rows(len(maximizer.units)) if is_auto(setting) else float(setting)
    if not n_imagined:
        return None
    weights = np.full(k, 1 / k)
    if row_totals.n_labelled.sum() == row_totals.n_rows:
        owners = np.array(expectation.data.owners or range(k))
        shares = expectation.data.label_weights(k)[owners] / np.bincount(owners)[owners]
        weights = shares / shares.sum()
    wholes = (np.where(x.ruled_out, 0, x.whole.values) for x in maximizer.discrete_blocks)
    indicators = np.hstack([np.zeros((k, 0)), *wholes])
    scales = maximizer.columns.scales
    return Shrinkage.of(
        n_imagined, expectation.n_observations, maximizer.structure, scales, weights, indicators
    )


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
    if expectation.row_totals.n_missing_cells[: len(can_drop)].any():
        can_drop &= columns.constant
    # Limits on eigenvalues involve every column, and EM needs at least one column.
    if limits[BlockName.VARIANCES] or columns.constant.all():
        can_drop[:] = False
    return found, found.only(can_drop)


def _on_columns(
    expectation: Expectation, kept: np.ndarray, missing_log_densities: np.ndarray
) -> Expectation:
    """Return the E-step on only the continuous columns at the positions ``kept``, and the discrete.

    ``missing_log_densities`` has, for each continuous column, the log density that a missing
    cell counts for when rows are ranked for trimming.
    """
    data, row_totals = expectation.data, expectation.row_totals
    if len(kept) < len(missing_log_densities):
        missing = row_totals.n_missing_cells
        columns = np.append(kept, np.arange(len(missing_log_densities), len(missing)))
        data = data.with_columns(columns)
        row_totals = row_totals._replace(n_missing_cells=missing[columns])
    return Expectation(data, row_totals, expectation.trim, missing_log_densities[kept])


def _limits_on_columns(limits: NamedLimits, n_columns: int, chosen: np.ndarray) -> NamedLimits:
    """Return the part of some limits on the means that concerns the ``chosen`` columns.

    Their entries index a flattened (k, n_columns) array before, and a (k, len(chosen)) one after.
    Only a box can have entries both inside and outside those columns.
    """
    if len(chosen) == n_columns:
        return limits
    found: NamedLimits = {}
    for name, limit in ((name, limit) for name, own in limits.items() for limit in own):
        components, columns = np.divmod(limit.entries, n_columns)
        entries = components * len(chosen) + np.searchsorted(chosen, columns)
        if (inside := np.isin(columns, chosen)).all():
            found.setdefault(name, []).append(replace(limit, entries=entries))
        elif inside.any():
            labels = list(compress(limit.labels, inside))
            part = Box(labels, limit.lower[inside], limit.upper[inside], entries[inside])
            found.setdefault(name, []).append(part)
    return found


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
