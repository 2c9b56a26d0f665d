"""The joint posterior of linear data sets and priors, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from covlike_cobaya.stats import make_form
from covlike_cobaya.stats.joint import JointFit, LinearData
from covlike_cobaya.stats.linear import Noise


def data_set(slopes, form="gaussian"):
    n_data = len(slopes)
    form = make_form(form, n_data=n_data, n_sims=30)
    return LinearData(form, Noise(np.eye(n_data)), np.zeros(n_data), slopes)


def joint_fit(priors, *data):
    n_params = len(priors)
    no_rows = np.empty((0, n_params))
    return JointFit(np.zeros(n_params), priors, data, no_rows, np.zeros(n_params), no_rows)


def test_gaussian_data_sets_and_priors_add_their_curvatures():
    first, second = np.random.default_rng(0).normal(size=(2, 6, 2))
    fit = joint_fit([None, stats.norm(0, 0.3)], data_set(first), data_set(second))
    covariance = np.linalg.inv(first.T @ first + second.T @ second + np.diag([0, 0.3**-2]))
    posterior = fit.posterior(0)
    assert posterior.root @ posterior.root.T == pytest.approx(covariance, rel=1e-5)
    assert posterior.sigma == pytest.approx(np.sqrt(covariance.diagonal()), rel=1e-5)
    shares = [np.trace(slopes.T @ slopes @ covariance) for slopes in (first, second)]
    assert posterior.shares == pytest.approx(shares, rel=1e-5)


def test_a_bound_gives_a_truncated_gaussian():
    fit = joint_fit([stats.uniform(-0.5, 100)], data_set(np.ones((1, 1))))
    assert fit.posterior(0).sigma[0] == pytest.approx(stats.truncnorm(-0.5, 99.5).std(), rel=1e-5)


def test_a_prior_does_not_cut_a_peak_that_lies_far_from_the_point():
    data = replace(data_set(np.ones((1, 1))), white=np.array([100.0]))
    fit = joint_fit([stats.uniform(-500, 1000)], data)
    assert fit.posterior(0).root.item() ** 2 == pytest.approx(1, rel=1e-5)


def test_the_chosen_form_is_exact():
    slopes = np.ones((4, 1))
    fit = joint_fit([None], data_set(slopes))
    posterior = fit.posterior(0, data_set(slopes, "t_distribution"))
    assert posterior.sigma[0] ** 2 == pytest.approx(29 / (30 - 3) / 4)


def test_a_parameter_that_only_its_prior_sets_is_not_constrained():
    fit = joint_fit([stats.norm()] * 2, data_set(np.diag([10.0, 0.1])))
    assert np.abs(fit.constrained(0)) == pytest.approx(np.array([[1], [0]]), abs=1e-5)
    assert fit.shares(0)[1] == pytest.approx([100 / 101, 0.01 / 1.01], rel=1e-5)
