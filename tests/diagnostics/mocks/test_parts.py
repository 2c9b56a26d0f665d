"""The parts of `fit_mocks` that are not public: the sampler, the polynomial and holding out."""

import numpy as np
import pytest
from toys.wave import WEIGHTED, draw_groups, wave

from covlike_cobaya.diagnostics.mocks.importance import sample_posterior
from covlike_cobaya.diagnostics.mocks.mock_data import MockData
from covlike_cobaya.diagnostics.mocks.polynomial import Polynomial
from covlike_cobaya.diagnostics.mocks.proposal import Proposal
from covlike_cobaya.diagnostics.parallel import Evaluator


def test_importance_sampling_finds_a_long_tail_and_knows_its_error():
    def log_posterior(x):  # a peak on a plateau, as a weak detection gives
        first = np.where(abs(x[:, 0]) < 8, np.log(np.exp(-(x[:, 0] ** 2) / 2) + 0.01), -np.inf)
        return first - (x[:, 1:] ** 2).sum(axis=1) / 2

    start, peak = Proposal.around(np.full(3, 2.0), 4 * np.eye(3)), np.sqrt(2 * np.pi)
    sample = sample_posterior(log_posterior, start, np.random.default_rng(0))
    sigma = np.sqrt((peak + 0.01 * 2 * 8**3 / 3) / (peak + 0.16))
    assert np.sqrt(sample.weights @ sample.points[:, 0] ** 2) == pytest.approx(sigma, rel=0.045)
    assert 0.005 < sample.error <= 0.02


def test_importance_sampling_follows_a_thin_curved_degeneracy():
    def log_posterior(x):  # the last three are products of the first three, to a tenth
        gaps = (x[:, 7:] - x[:, :3] * x[:, [1, 2, 0]] / 2) / 0.1
        return -((x[:, :7] ** 2).sum(axis=1) + (gaps**2).sum(axis=1)) / 2

    start = Proposal.around(np.zeros(10), 4 * np.diag([1] * 7 + [0.01] * 3))
    sample = sample_posterior(log_posterior, start, np.random.default_rng(0))
    mean = sample.weights @ sample.points
    assert sample.error <= 0.05 and mean == pytest.approx(0, abs=0.07)
    variances = sample.weights @ (sample.points - mean) ** 2
    assert np.sqrt(variances) == pytest.approx([1] * 7 + [0.26**0.5] * 3, rel=0.07)


def test_the_polynomial_spends_its_terms_where_the_model_bends():
    def model(x):
        return (30 + x[:, 1:2]) * np.sin(x[:, :1] * [0.3, 0.6]) + x[:, 2:].sum(axis=1)[:, None]

    training, fresh = np.random.default_rng(0).uniform(-5, 5, (2, 300, 12))
    fit = Polynomial.choose(training, model(training), np.ones(300))
    assert len(fit.terms(fresh).T) < 40
    found = fit.terms(0.9 * fresh) @ fit.coefficients(model(training))
    assert found == pytest.approx(model(0.9 * fresh), abs=0.02)


MATCHING = {"kind": "MatchingPrior", "n_params": 2}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "options", [MATCHING, {}, {**WEIGHTED, "form": "calibrated"}], ids=["S", "plain", "weighted"]
)
def test_a_fitted_mock_and_its_partner_are_both_left_out(options):
    pairs = draw_groups(60, 1)
    with Evaluator(wave().info(simulations=pairs, groups=2, **options)) as run:
        (at,) = run.evaluate(np.ones((1, len(run.names))), "a point")
        mocks = MockData.of(run.likelihoods, at, 0)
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
