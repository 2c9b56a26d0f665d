import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
from scipy import integrate
from support import CLASSES, STUDENT_FORMS, expected_log_like, factor_or_exponent

from covlike_cobaya import InputError
from covlike_cobaya.stats import make_form
from covlike_cobaya.stats.forms import usable_forms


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


@pytest.mark.slow
def test_stats_and_inputs_load_nothing_heavy():
    code = (
        "import sys, covlike_cobaya.stats, covlike_cobaya.inputs\n"
        "print([m for m in ('cobaya', 'getdist', 'matplotlib', 'sacc', 'astropy', 'h5py')"
        " if m in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("name", CLASSES)
@pytest.mark.parametrize("n_flat", [1, 3])
def test_flat_templates_against_quadrature(name, n_flat):
    """Orthogonal templates of length 2 raise χ² by 4r², where r is the amplitudes' distance."""
    form = make_form(name, n_data=10, n_sims=25, n_params=4)
    sphere = {1: 2, 3: 4 * np.pi}[n_flat]
    integral, _ = integrate.quad(
        lambda r: sphere * r ** (n_flat - 1) * np.exp(form.log_like(7 + 4 * r**2)), 0, np.inf
    )
    constant = form.flat_constant(n_flat, logdet=n_flat * np.log(4))
    found = constant + form.after_flat_templates(n_flat).log_like(7.0)
    assert found == pytest.approx(np.log(integral), abs=1e-7)


@pytest.mark.parametrize("n_flat", [2, 3])
def test_flat_templates_that_use_up_the_exponent_are_refused(n_flat):
    form = make_form("exact_coverage", n_data=10, n_sims=11, n_params=1)
    with pytest.raises(InputError, match=r"m = 2, .* diverges"):
        form.flat_constant(n_flat)


@pytest.mark.parametrize("name", CLASSES)
@pytest.mark.parametrize("region_dim", [1, 2])
def test_a_region_holds_its_share_of_the_posterior(name, region_dim):
    form = make_form(name, n_data=10, n_sims=25, n_params=2)
    edge = np.sqrt(form.region_limit(12.0, n_params=2, region_dim=region_dim, level=0.9))

    def mass(x_range, y_range):
        return integrate.dblquad(
            lambda y, x: np.exp(form.log_like(12 + x * x + y * y) - form.log_like(12.0)),
            0,
            x_range,
            0,
            y_range,
        )[0]

    y_range = np.inf if region_dim == 1 else lambda x: np.sqrt(edge**2 - x**2)
    assert mass(edge, y_range) / mass(np.inf, np.inf) == pytest.approx(0.9, abs=1e-6)


@pytest.mark.parametrize("name", CLASSES)
def test_precision_over_curvature(name):
    form = make_form(name, n_data=10, n_sims=25, n_params=3)
    curvature = 2 * (form.log_like(12.0) - form.log_like(12 + 1e-6)) / 1e-6
    precision = 1 / form.variance_factor(12, 3)
    assert form.precision_over_curvature(3) == pytest.approx(precision / curvature, rel=1e-6)


@pytest.mark.parametrize("name", CLASSES)
def test_what_a_form_says_of_itself(name):
    form = make_form(name, n_data=10, n_sims=25, n_params=3)
    is_student = name in STUDENT_FORMS
    assert form.width_follows_chi2 == is_student
    factor = 1 if is_student else factor_or_exponent(name, 25, 10, 3)
    assert form.covariance_factor == pytest.approx(factor)
    assert (form.effective_n_sims, form.has_covariance_prior) == (25, False)


def test_a_covariance_prior_counts_as_simulations():
    form = make_form("t_distribution", n_data=10, n_sims=4, prior_dof=30)
    assert (form.n_sims, form.effective_n_sims, form.has_covariance_prior) == (4, 34, True)


def test_a_student_form_is_a_density_only_with_an_exponent_above_n_data():
    form = make_form("t_distribution", n_data=1, n_sims=6)
    total, _ = integrate.quad(lambda r: np.exp(form.log_like(r * r) + form.log_norm(0)), 0, np.inf)
    assert form.can_normalize and 2 * total == pytest.approx(1)
    assert not make_form("matching_prior", n_data=450, n_sims=650, n_params=4).can_normalize


@pytest.mark.parametrize("n_sims", [None, *range(20, 27)])
def test_the_usable_forms_are_those_that_can_be_made(n_sims):
    made = {}
    for name in CLASSES:
        with suppress(InputError):
            made[name] = make_form(name, n_data=20, n_sims=n_sims, n_params=2)
    assert usable_forms(n_data=20, n_sims=n_sims, n_params=2) == made
