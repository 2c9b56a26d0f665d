"""covariance_model: none, from each kind of input, against the true mean."""

import numpy as np
import pytest
from emulated import DESIGN, POINT, RANGES, exact_moments, simulate, true_mean

from covlike_cobaya import Emulator, InputError
from covlike_cobaya.emulator import TrainingWarning, train, validate

pytestmark = pytest.mark.filterwarnings("error")
SIMS, FIDUCIAL = simulate(DESIGN, 12), simulate([[1.5, 0]], 200, seed=3)[0]
MEANS = SIMS.mean(axis=1)


def quick(**options):
    defaults = {"covariance_model": "none", "calibration": "best_fit", "mean_modes": 2}
    return train(RANGES, DESIGN, **{**defaults, **options})


def error_over_stated(emulator):
    """The mean χ² per bin of the emulator's error, at a few points."""
    chi2 = []
    for a, b in (1.2, -0.5), (1.4, 0.3), (1.8, 0.6):
        moments = emulator.predict(a=a, b=b)
        offset = moments.mean - true_mean(a, b)
        chi2.append(offset @ np.linalg.solve(moments.mean_error, offset) / 6)
    return np.mean(chi2)


SOURCES = {
    "realisations": {"simulations": SIMS},
    "one a point": {"simulations": SIMS[:, :1], "fiducial": FIDUCIAL},
    "a table of those": {"simulations": SIMS[:, 0], "fiducial": FIDUCIAL.T},
    "means": {"means": MEANS, "n_sims": 12, "fiducial": FIDUCIAL},
    "covariances": {**exact_moments(DESIGN), "means": MEANS, "n_sims": 12},
    "variances": {"means": MEANS, "variances": SIMS.var(axis=1, ddof=1), "n_sims": 12},
}


@pytest.mark.parametrize("source", SOURCES)
def test_the_stated_error_is_the_true_one_and_survives_the_file(source, tmp_path):
    quick(**SOURCES[source]).save(tmp_path / "e.npz")
    emulator = Emulator.load(tmp_path / "e.npz")
    assert emulator.predict(**POINT).covariance is None
    assert emulator.n_modes == {"mean": 2, "variance": 0, "correlation": 0}
    assert 0.15 < error_over_stated(emulator) < 2.5


@pytest.mark.slow
def test_exact_means_need_nothing_else():
    emulator = quick(means=exact_moments(DESIGN)["means"] * 1e-9, mean_modes="auto")
    moments = emulator.predict(**POINT)
    np.testing.assert_allclose(moments.mean * 1e9, true_mean(**POINT), atol=2e-3)
    assert np.sqrt(moments.mean_error.diagonal()).max() * 1e9 < 0.01
    assert list(validate(emulator)) == ["mean"]


def test_one_seed_at_every_point_is_found_from_the_means_smoothness():
    sims = FIDUCIAL[7] - FIDUCIAL.mean(axis=0) + exact_moments(DESIGN)["means"]
    stated = quick(simulations=sims, fiducial=FIDUCIAL).predict(**POINT).mean_error
    assert 0.7 < np.mean(stated.diagonal() / FIDUCIAL.var(axis=0)) < 3  # not 1/16


def test_unknown_noise_counts_as_error_with_a_warning():
    with pytest.warns(TrainingWarning, match="noise of the simulations is unknown.*fiducial"):
        emulator = quick(simulations=SIMS[:, :1])
    assert error_over_stated(emulator) < 2 and not validate(emulator).honest


@pytest.mark.slow
def test_validate_scores_single_realisations_under_the_fiducial_covariance():
    found = validate(quick(**SOURCES["one a point"])).held_out
    assert found.n_realizations == 16 and found.chi2 == pytest.approx(1, abs=3 * found.chi2_noise)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"means": MEANS, "n_sims": 12}, "Give both, or neither"),
        ({"means": MEANS, "fiducial": FIDUCIAL}, "Give both, or neither"),
        ({"means": MEANS, "covariance_model": "diagonal"}, "alone need covariance_model: none"),
        ({**SOURCES["one a point"], "covariance_model": "cholesky"}, "needs covariance_model: no"),
        ({"simulations": SIMS, "fiducial": FIDUCIAL[:8]}, "fiducial has 8 realisations"),
        ({"simulations": SIMS, "fiducial": FIDUCIAL[:, :5]}, "fiducial is read as .* 6 points"),
        ({"simulations": SIMS, "fiducial": FIDUCIAL * [1, 1, 0, 1, 1, 1]}, "zero variance"),
        ({"simulations": SIMS, "variance_modes": 1}, "variance_modes needs covariance_model"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(InputError, match=message):
        quick(**options)
