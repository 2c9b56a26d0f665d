"""The simpler pictures of a density agree with it, and nothing in a likelihood can be changed."""

import copy
import pickle

import numpy as np
import pytest
from support import random_covariance
from toys.line import POINT, Line

LINE = Line.draw()
TEMPLATES = np.array([LINE.x**2, np.cos(7 * LINE.x)])
KNOWN = random_covariance(np.random.default_rng(1), 8)
WEIGHTED = {"kind": "HyperparameterMatrix", "datasets": {"p": "0:3", "q": "3:8"}}
AT = POINT | {"alpha_p": 0.5, "alpha_q": 2.0}
FLAT = {"templates": {"vectors": TEMPLATES}}
MIXED = {"templates": {"vectors": TEMPLATES, "sigma": [np.inf, 0.7]}}


@pytest.mark.parametrize(
    ("options", "exact"),
    [
        ({}, True),
        (FLAT, True),
        ({"kind": "Hartlap", **MIXED, "known_covariance": KNOWN}, True),
        ({"kind": "TDistribution", "covariance_prior": {"covariance": KNOWN}}, True),
        (MIXED, False),
        ({"known_covariance": KNOWN}, False),
        (WEIGHTED, False),
    ],
)
def test_a_sum_of_squares_is_exact_just_where_it_says_so(options, exact):
    like = LINE.load(**options)
    predicted = like.predict(AT)
    squares = like.density.sum_of_squares(predicted, AT)
    residuals = np.random.default_rng(2).normal(size=(5, 8))
    own = [like.evaluate(AT, predicted, residual=residual) for residual in residuals]
    quick = squares.log_like(squares.whiten(residuals))
    assert squares.exact == exact
    if options is not WEIGHTED:  # whose squares hold at these weights alone
        assert np.allclose(np.diff(own), np.diff(quick), rtol=1e-9) == exact


def test_the_local_form_fits_the_templates_as_dense_algebra_does():
    like = LINE.load("Gaussian", **MIXED, known_covariance=KNOWN)
    local = like.density.local(LINE.residual(), like.predict(POINT), POINT)
    precision = np.linalg.inv(LINE.cov + KNOWN)
    curvature = TEMPLATES @ precision @ TEMPLATES.T + np.diag([0, 0.7**-2])
    amplitudes = np.linalg.solve(curvature, TEMPLATES @ precision @ LINE.residual())
    left = LINE.residual() - amplitudes @ TEMPLATES
    assert local.amplitudes == pytest.approx(amplitudes)
    assert local.chi2 == pytest.approx(left @ precision @ left)


@pytest.mark.parametrize("options", [{}, FLAT, WEIGHTED, {"known_covariance": KNOWN}])
def test_ln_l_and_chi2_together_are_each_alone(options):
    like = LINE.load(**options)
    both = like.evaluate_with_chi2(AT, like.predict(AT))
    assert both == pytest.approx((like.log_like(AT), like.chi2(AT)), rel=1e-12)


@pytest.mark.parametrize(
    "remade",
    [
        lambda like: like,
        copy.deepcopy,
        lambda like: pickle.loads(pickle.dumps(like)),
        lambda like: like.replace(data=LINE.sims[0]),
        lambda like: like.replace(simulations=LINE.sims[1:]),
    ],
    ids=["loaded", "copied", "pickled", "other data", "other simulations"],
)
def test_a_likelihood_cannot_be_changed_through_its_arrays(remade):
    like = remade(LINE.load("TDistribution", **MIXED, known_covariance=KNOWN))
    dataset = like.dataset
    held = dataset.data, dataset.covariance, like.known_covariance, like.templates.vectors
    for array in (*held, dataset.simulations):
        with pytest.raises(ValueError, match="read-only"):
            array[0] += 5


def test_the_users_own_arrays_stay_theirs():
    data, known, templates = LINE.data.copy(), KNOWN.copy(), TEMPLATES.copy()
    like = LINE.load(
        **WEIGHTED, data=data, known_covariance=known, templates={"vectors": templates}
    )
    before = like.log_like(AT)
    for array in data, known, templates, like.dataset.measurement.data:
        array[0] += 5
    assert like.log_like(AT) == before
