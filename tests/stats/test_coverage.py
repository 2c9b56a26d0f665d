"""Coverage from theory. See also tests/test_coverage_tables.py."""

import numpy as np
import pytest
from scipy import stats as scipy_stats
from support import CLASSES

from covlike_cobaya import InputError
from covlike_cobaya.stats import (
    ONE_SIGMA,
    apply_covariance_prior,
    expected_coverage,
    make_form,
)


@pytest.mark.parametrize("level", [0.1, ONE_SIGMA, 0.997])
@pytest.mark.parametrize("sizes", [(13, 12, 3, 1), (650, 450, 4, 2), (21, 20, 20, 20)])
def test_exact_coverage_is_exact(sizes, level):
    keys = "n_sims", "n_data", "n_params", "region_dim"
    form = make_form("exact_coverage", **dict(zip(keys, sizes, strict=True)))
    assert expected_coverage(form, level=level) == pytest.approx(level, abs=1e-9)


def test_one_point_is_students_own_problem():
    form = make_form("gaussian", n_data=1, n_sims=5)
    assert expected_coverage(form, n_params=1) == pytest.approx(1 - 2 * scipy_stats.t.sf(1, 4))


@pytest.mark.parametrize("name", CLASSES)
def test_every_form_covers_with_many_simulations(name):
    form = make_form(name, n_data=50, n_sims=10**8, n_params=3)
    assert expected_coverage(form, level=0.95) == pytest.approx(0.95, abs=1e-5)


def test_an_improper_posterior_has_no_coverage():
    form = make_form("exact_coverage", n_data=30, n_sims=32, n_params=1)
    assert np.isnan(expected_coverage(form, n_params=10))


def test_theory_refuses_a_covariance_prior():
    form = apply_covariance_prior(np.eye(3), 10, np.eye(3), 20).form
    with pytest.raises(InputError, match="held_out_coverage"):
        expected_coverage(form, n_params=1)
