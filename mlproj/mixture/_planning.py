"""Turn a mixture's settings into one run of EM, or a search among several starts."""

from collections.abc import Mapping

import numpy as np
from sklearn.utils import check_random_state

from mlproj._core import is_auto
from mlproj._kernels import as_matrices
from mlproj.mixture._arguments import MixtureSettings, given_start
from mlproj.mixture._setup import Setup
from mlproj.mixture.em._loop import EM, EMRun
from mlproj.mixture.estep._data import Data
from mlproj.mixture.model._columns import AUTO_RIDGE
from mlproj.mixture.model._parameters import Parameters
from mlproj.mixture.starts._clusterings import DISCRETE_RECIPES, LINKED_RECIPES, RECIPES
from mlproj.mixture.starts._search import Plan, Screening, run_to_the_end, search


def best_run(
    mixture: MixtureSettings,
    setup: Setup,
    data: Data,
    guesses: Mapping[int, Parameters],
    screening: Screening | None,
) -> EMRun:
    """Fit the estimator ``mixture`` to ``data``, and return the best run of EM.

    ``setup`` holds its E-step and M-step. There is a single run if the user gave all starting
    values, or if labels determine the start. Otherwise several starts are compared. ``guesses``
    maps classes to mixtures that were fitted to them alone, from which the first start is built.
    A ``screening`` shortens the search.
    """
    given, row_totals = (
        given_start(mixture),
        setup.em.expectation.row_totals,
    )
    if given.keys() == {"weights", "means", "covariances"} and not setup.em.maximizer.parts:
        return run_from(setup, Parameters(given["weights"], given["means"], given["covariances"]))
    recipes, is_named = RECIPES[mixture.init_params], mixture.init_params != "auto"
    # Given means already say where the clusters are, so the links need not look for them.
    if data.links is not None and not is_named and "means" not in given:
        recipes = LINKED_RECIPES
    elif not is_named and not setup.em.maximizer.layout.n_features:
        recipes = DISCRETE_RECIPES
    all_labelled = row_totals.n_labelled.sum() == row_totals.n_rows
    one_partition = mixture.n_components == 1 or (all_labelled and data.owners is None)
    if one_partition and row_totals.n_labelled.all() and not (given or mixture.trim):
        return _run_from_labels(setup.em)
    if not is_auto(mixture.n_init):
        n_starts = int(mixture.n_init)
    elif "means" in given or (one_partition and not mixture.trim):
        n_starts = 1
    else:
        n_starts = len(recipes)
    repairs = not (given or one_partition or (is_named and n_starts == 1))
    plan = Plan(
        recipes,
        n_starts,
        setup.set_aside.marginal(given),
        repairs,
        runs_first_start_on_all_rows=is_named or (not repairs and n_starts == 1),
        finishes_every_record=not is_auto(mixture.n_init),
        guesses={x: own.marginal(setup.set_aside.kept) for x, own in guesses.items()},
        screening=screening,
    )
    return search(setup.em, plan, check_random_state(mixture.random_state))


def _run_from_labels(em: EM) -> EMRun:
    """Run EM from the classes' own weights, means and covariances, when every row is labelled.

    One E-step from arbitrary parameters gives those moments, as the labels fix the memberships.
    """
    columns, k = em.maximizer.columns, em.maximizer.layout.n_components
    variances = np.tile(columns.units**2, (k, 1))
    covariances = variances if em.maximizer.structure.diagonal else as_matrices(variances)
    parts = tuple(x.with_values(np.repeat(x.values, k, axis=0)) for x in em.maximizer.parts)
    neutral = Parameters(
        np.full(k, 1 / k), np.tile(columns.centre, (k, 1)), covariances, parts=parts
    )
    statistics = em.expectation.step(neutral, AUTO_RIDGE * columns.scales**2).statistics
    assert statistics is not None
    return run_to_the_end(em, em.maximizer.step(statistics, None))


def run_from(setup: Setup, parameters: Parameters) -> EMRun:
    """Run the EM of ``setup`` to its end from given parameters, projected onto the constraints.

    They cover all columns of the data, including redundant ones.
    """
    start = parameters.marginal(setup.set_aside.kept)
    return run_to_the_end(setup.em, setup.em.maximizer.project(start))
