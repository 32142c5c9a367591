"""Fitted estimators survive storage, in this format and in every earlier one."""

import pickle
import runpy
from pathlib import Path
from types import SimpleNamespace

import joblib
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from mlproj import ConstrainedAdditiveClassifier, ConstrainedOrdinalRegression
from mlproj._core import _storage
from mlproj.inspection import EffectDisplay

HERE = Path(__file__).parent
saved = SimpleNamespace(**runpy.run_path(str(HERE / "saved_models.py")))


@pytest.fixture(scope="module")
def models():
    return saved.fitted()


def test_pickle_and_joblib_keep_everything_but_no_row(models, tmp_path):
    for model in models:
        stored = pickle.dumps(model)
        joblib.dump(model, tmp_path / "model")
        for twin in (pickle.loads(stored), joblib.load(tmp_path / "model")):
            assert saved.answers(twin) == saved.answers(model)
            assert vars(twin).keys() == vars(model).keys()
        is_kept = np.array([[x.tobytes() in stored for x in row] for row in saved.X.to_numpy()[2:]])
        if isinstance(model, ConstrainedAdditiveClassifier):
            assert is_kept.sum(axis=0).max() <= 20  # A spline's knots are values of its column.
        else:
            assert not is_kept.any()


@pytest.mark.parametrize("version", range(1, _storage.FORMAT_VERSION + 1))
def test_every_format_opens_and_still_works(version, models):
    for model, (probabilities, report) in pickle.loads(
        (HERE / f"format-{version}.pickle").read_bytes()
    ):
        assert_allclose(model.predict_proba(saved.X), probabilities, atol=1e-12)
        assert saved.answers(model)[1] == report and model.result_.success
        (fresh,) = (each for each in models if type(each) is type(model))
        assert vars(model).keys() == vars(fresh).keys()
        assert model.result_.keys() == fresh.result_.keys()
        arguments = saved.ARGUMENTS if hasattr(model, "coef_") else {}
        y = saved.Y
        if isinstance(model, ConstrainedOrdinalRegression):
            y, arguments = saved.GRADES, saved.GROUPS
        for again in (clone(model), model.set_params(warm_start=True)):
            again.fit(saved.X, y, **arguments)
            assert np.abs(again.predict_proba(saved.X) - probabilities).max() < 1e-3


@pytest.mark.parametrize("version", range(5, _storage.FORMAT_VERSION + 1))
def test_models_of_raw_tables_open_and_still_work(version):
    with (HERE / f"format-{version}.pickle").open("rb") as file:
        _, stored = pickle.load(file), pickle.load(file)
    for (model, (numbers, levels)), fresh in zip(stored, saved.fitted_to_the_table(), strict=True):
        assert vars(model).keys() == vars(fresh).keys()
        assert_allclose(saved.table_answers(model)[0], numbers, atol=1e-12)
        assert saved.table_answers(model)[1] == levels


def test_a_later_format_is_refused(models, monkeypatch):
    for model in models:
        with monkeypatch.context() as later:
            later.setattr(_storage, "FORMAT_VERSION", 99)
            stored = pickle.dumps(model)
        with pytest.raises(ValueError, match="saved in format 99.*or a later one"):
            pickle.loads(stored)


@pytest.mark.parametrize("version", [2, 3])
def test_a_stored_spline_still_goes_on_beyond_its_data(version):
    model = pickle.loads((HERE / f"format-{version}.pickle").read_bytes())[2][0]
    steps = np.diff(model.effect("b", [10, 20, 30])["effect"])
    assert abs(steps[0]) > 1e-3 and steps[1] == pytest.approx(steps[0])
    assert model.feature_importances_.shape == (2,) and "success" in repr(model.result_)


@pytest.mark.parametrize("version", range(6, _storage.FORMAT_VERSION + 1))
def test_additive_models_with_pairs_open_and_still_work(version):
    with (HERE / f"format-{version}.pickle").open("rb") as file:
        stored = [pickle.load(file) for _ in range(3)][-1]
    for model, numbers in stored:
        assert_allclose(saved.additive_answers(model), numbers, atol=1e-8)


@pytest.mark.parametrize("version", range(2, 6))
def test_an_earlier_additive_model_explains_itself_but_has_no_bands(version):
    model = pickle.loads((HERE / f"format-{version}.pickle").read_bytes())[2][0]
    total = model.contributions(saved.X).sum(axis=1) + model.intercept_
    assert_allclose(total, model.decision_function(saved.X), atol=1e-12)
    assert len(EffectDisplay.from_estimator(model).ax_) == 2
    for call in (lambda: model.effect("a", confidence=0.9), lambda: model.aic(saved.X, saved.Y)):
        with pytest.raises(ValueError, match="Fit it again"):
            call()
