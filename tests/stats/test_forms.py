import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate
from support import CLASSES, expected_log_like

from covlike_cobaya import InputError
from covlike_cobaya.stats import make_form


@pytest.mark.parametrize("name", CLASSES)
def test_arrays_and_the_inverse(name):
    form = make_form(name, n_data=30, n_sims=45, n_params=3, region_dim=2)
    chi2 = np.array([0.0, 1e-9, 3.0, 1e5])
    np.testing.assert_allclose(
        form.log_like(chi2), expected_log_like(name, chi2, 45, 30, 3, 2), atol=1e-12
    )
    np.testing.assert_allclose(form.chi2_from(form.log_like(chi2)), chi2, rtol=1e-12)


def test_the_exponent_of_the_2022_papers_example():
    form = make_form("matching_prior", n_data=450, n_sims=650, n_params=4)
    assert form.exponent == pytest.approx(205.5248, abs=1e-4)


@pytest.mark.parametrize("name", CLASSES)
def test_variance_factor_against_quadrature(name):
    form = make_form(name, n_data=10, n_sims=25, n_params=1)
    moments = [
        integrate.quad(lambda t, p=p: t**p * np.exp(form.log_like(12 + t**2)), 0, np.inf)[0]
        for p in (0, 2)
    ]
    assert form.variance_factor(12, 1) == pytest.approx(moments[1] / moments[0], rel=1e-6)


@pytest.mark.parametrize(
    ("name", "least"), list(zip(CLASSES, [21, 23, 25, 25, 21, 25, 21], strict=True))
)
def test_the_fewest_simulations(name, least):
    assert make_form(name, n_data=20, n_sims=least, n_params=2).log_like(1.0) < 0
    with pytest.raises(InputError, match=f"{least - 1} simulations.*at least {least}"):
        make_form(name, n_data=20, n_sims=least - 1, n_params=2)


def test_stats_and_inputs_load_nothing_heavy():
    code = (
        "import sys, covlike_cobaya.stats, covlike_cobaya.inputs\n"
        "print([m for m in ('cobaya', 'getdist', 'matplotlib', 'sacc', 'astropy', 'h5py')"
        " if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
