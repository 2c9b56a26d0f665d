"""The parts of `fit_mocks` that are not public: the polynomial and holding out."""

import numpy as np
import pytest
from toys.wave import WEIGHTED, draw_groups, wave

from covlike_cobaya.diagnostics.mocks.mock_data import MockData
from covlike_cobaya.diagnostics.mocks.reading import read_mocks
from covlike_cobaya.diagnostics.mocks.surrogate.polynomial import Polynomial
from covlike_cobaya.diagnostics.mocks.surrogate.terms import TrainingPoints
from covlike_cobaya.diagnostics.parallel import Evaluator


def test_the_polynomial_spends_its_terms_where_the_model_bends():
    def model(x):
        return (30 + x[:, 1:2]) * np.sin(x[:, :1] * [0.3, 0.6]) + x[:, 2:].sum(axis=1)[:, None]

    training, fresh = np.random.default_rng(0).uniform(-5, 5, (2, 300, 12))
    every = np.ones(12, dtype=bool)
    points = TrainingPoints(training, np.ones(300), np.arange(300), ~every, every)
    fit = Polynomial.fit(points, model(training), model(training))
    assert len(fit.coefficients) < 50
    assert fit(0.9 * fresh) == pytest.approx(model(0.9 * fresh), abs=0.02)


def test_points_that_share_a_slow_value_do_not_vouch_for_each_other():
    rng, groups = np.random.default_rng(0), np.arange(240) % 12
    training = np.column_stack([rng.uniform(-1, 1, 12)[groups], rng.uniform(-1, 1, 240)])
    values = training[:, 1:] + 0.1 * rng.standard_normal((12, 1))[groups]  # a noisy slow theory
    every, fresh = np.ones(2, dtype=bool), rng.uniform(-1, 1, (500, 2))
    errors = []
    for stated in groups, np.arange(240):
        fit = Polynomial.fit(
            TrainingPoints(training, np.ones(240), stated, ~every, every), values, values
        )
        errors.append(np.std(fit(fresh)[:, 0] - fresh[:, 1]))
    assert errors[0] < 0.1 < 0.3 < errors[1]


MATCHING = {"kind": "MatchingPrior", "n_params": 2}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "options", [MATCHING, {}, {**WEIGHTED, "form": "calibrated"}], ids=["S", "plain", "weighted"]
)
def test_a_fitted_mock_and_its_partner_are_both_left_out(options):
    pairs = draw_groups(60, 1)
    with Evaluator(wave().info(simulations=pairs, groups=2, **options)) as run:
        (at,) = run.evaluate(np.ones((1, len(run.names))), "a point")
        mocks = MockData.of(run.likelihoods, read_mocks(run), at, 0)
        like = mocks.as_data(7, run.likelihoods)["toy"]
    assert np.array_equal(like.dataset.data, pairs[7])
    if options == MATCHING:
        expected = np.cov(np.delete(pairs, [6, 7], axis=0).T)
    else:
        (left_out,) = [fold.rows for fold in mocks.folds["toy"] if 7 in fold.rows]
        assert len(left_out) == 6 and {row ^ 1 for row in left_out} == set(left_out)  # whole pairs
        others = np.delete(pairs, left_out, axis=0)
        expected = wave().load(simulations=others, groups=2).density.matrix()
    assert like.density.matrix() == pytest.approx(expected)
