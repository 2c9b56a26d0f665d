"""stats.calibrate against dense algebra, and against the true covariance of its simulations."""

import numpy as np
import pytest
from scipy.special import erf
from support import factor_or_exponent, random_covariance

from covlike_cobaya import InputError, stats
from covlike_cobaya.stats.calibration.neighbours import Layout

X = np.linspace(0, 1, 12)
#: Two blocks, correlated along x and with each other, in very different units.
UNITS = np.geomspace(1e-6, 1e6, 24)
TRUE = np.kron([[1, 0.7], [0.7, 1]], 0.6 ** np.abs(np.subtract.outer(range(12), range(12))))
TRUE = TRUE * np.outer(UNITS, UNITS)
JACOBIAN = np.column_stack([np.repeat([1, 0], 12), np.tile(X, 2), np.sin(np.arange(24))])
JACOBIAN = JACOBIAN * UNITS[:, None]


def draw(n_sims, seed=0, covariance=TRUE):
    noise = np.random.default_rng(seed).standard_normal((n_sims, len(covariance)))
    return noise @ np.linalg.cholesky(covariance).T


def fit(covariance, jacobian=JACOBIAN):
    """The parameters' covariance and the weights, by dense algebra."""
    sigma = np.sqrt(covariance.diagonal())[:, None]
    weighted = np.linalg.solve(covariance / sigma / sigma.T, jacobian / sigma) / sigma
    errors = np.linalg.inv(jacobian.T @ weighted)
    return errors, errors @ weighted.T


def coverage_and_width(covariance, truth=TRUE):
    errors, weights = fit(covariance)
    ratio = np.sqrt(errors.diagonal() / (weights @ truth @ weights.T).diagonal())
    return erf(ratio / 2**0.5), np.sqrt(errors.diagonal() / fit(truth)[0].diagonal())


def test_covers_and_is_tight_with_fewer_simulations_than_points():
    trials = [
        coverage_and_width(stats.calibrate(draw(22, seed), JACOBIAN, x=np.tile(X, 2)).covariance)
        for seed in range(25)
    ]
    coverage, width = np.mean(trials, axis=(0, 2))
    assert coverage == pytest.approx(0.683, abs=0.025)
    assert 1 < width < 1.13


@pytest.mark.parametrize("rank", [0, 4, 24])
def test_the_matrix_gives_the_held_out_scatter(rank):
    root = 30 * draw(rank, 5)
    known = root.T @ root
    result = stats.calibrate(draw(40), JACOBIAN, known_covariance=known if rank else None)
    errors, weights = fit(result.covariance + known)
    shifts = result.held_out_shifts
    assert errors == pytest.approx(result.parameter_covariance, rel=1e-6)
    assert weights @ result.covariance @ weights.T == pytest.approx(shifts.T @ shifts / 37, 1e-6)
    assert result.held_out_chi2.mean() == pytest.approx(21, rel=0.12 if rank else 1e-9)
    assert np.array_equal(result.covariance, result.covariance.T)


def test_stays_positive_definite_when_a_wide_prior_is_nearly_degenerate():
    nuisance = 300 * (JACOBIAN + 0.01 * draw(3, 9).T)
    for seed in range(3):
        result = stats.calibrate(draw(30, seed), JACOBIAN, known_covariance=nuisance @ nuisance.T)
        assert np.linalg.eigvalsh(result.covariance / np.outer(UNITS, UNITS))[0] > 1e-6


def test_many_parameters_with_priors_on_half_of_them():
    """V is then very noisy, which must neither sway the choice nor shrink the error bars."""
    jacobian, priors, covered = np.eye(50)[:, :20] + 0.3, np.diag(np.arange(20) % 2), []
    jacobian = jacobian * np.cos(np.arange(50))[:, None] + np.eye(50)[:, :20]
    for seed in range(8):
        rows = draw(36, seed, np.eye(50))
        result = stats.calibrate(rows, jacobian, n_fixed=4, fewest=0)
        weighted = np.linalg.solve(result.covariance, jacobian)
        posterior = np.linalg.inv(jacobian.T @ weighted + priors)
        true = posterior @ (weighted.T @ weighted + priors) @ posterior
        covered.append(erf(np.sqrt(posterior.diagonal() / true.diagonal() / 2)))
    assert np.mean(covered) == pytest.approx(0.683, abs=0.025)


def test_falls_back_to_matching_gaussian():
    rng = np.random.default_rng(1)
    axes = np.linalg.qr(rng.standard_normal((8, 8)))[0]
    truth, jacobian = axes * np.logspace(0, 8, 8) @ axes.T, rng.standard_normal((8, 2))
    samples = (draw(30, seed, truth) for seed in range(30))
    rows, result = next((s, r) for s in samples if (r := stats.calibrate(s, jacobian)).fell_back)
    factor = factor_or_exponent("matching_gaussian", 30, 8, 2)
    assert result.covariance == pytest.approx(factor * np.cov(rows.T), rel=1e-7)
    assert result.gain == 1


def test_an_approximate_covariance_helps_whatever_its_scale():
    rng = np.random.default_rng(2)
    axes = np.linalg.qr(rng.standard_normal((24, 24)))[0]
    truth = axes * np.logspace(0, 3, 24) @ axes.T * np.outer(UNITS, UNITS)
    rows = draw(25, 0, truth)
    helped, alone = (stats.calibrate(rows, JACOBIAN, approximate=a) for a in (1e4 * truth, None))
    assert "approximate" in helped.choice
    assert coverage_and_width(helped.covariance, truth)[1].mean() < 1.25
    assert coverage_and_width(alone.covariance, truth)[1].mean() > 1.5


def test_units_mean_and_the_parameters_basis_do_not_matter():
    rows, mixing = draw(30), random_covariance(np.random.default_rng(0), 3)
    plain = stats.calibrate(rows / UNITS, JACOBIAN / UNITS[:, None]).covariance
    moved = stats.calibrate(rows + 50 * UNITS, JACOBIAN @ mixing).covariance
    assert moved / np.outer(UNITS, UNITS) == pytest.approx(plain, abs=1e-8)


def test_as_many_parameters_as_points():
    rows = draw(30)[:, :2]
    result = stats.calibrate(rows, np.eye(2))
    assert result.covariance == pytest.approx(np.cov(rows.T) * 29 / 27, rel=1e-9)


def test_the_smooth_covariance_is_near_the_truth():
    smooth = calibrate(draw(22), block_sizes=[12, 12]).covariance
    ratios = np.linalg.eigvals(np.linalg.solve(TRUE, smooth)).real
    assert 0.3 < ratios.min() < ratios.max() < 3


def test_blocks_with_other_cuts_are_matched_by_x():
    layout = Layout.of(10, [1, 2, 3, 4, 5, 3, 4, 5, 6, 7], None)
    assert layout.partners[:, 0].tolist() == [-1] * 5 + [2, 3, 4, -1, -1]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"simulations": draw(19)}, "at least 20 simulations"),
        ({"simulations": draw(30).T}, "24 rows, but the simulations have 30"),
        ({"simulations": np.vstack([draw(15)] * 2)}, "only 15 of the 30"),
        ({"simulations": draw(30) * (np.arange(24) != 3)}, "bin 3 .* same value"),
        ({"simulations": draw(30) * np.nan}, "holds nan"),
        ({"simulations": draw(40)[:, [0, *range(23)]]}, "singular"),
        ({"jacobian": JACOBIAN[:, [0, 1, 0]]}, "only 2 of the jacobian's 3"),
        ({"jacobian": np.eye(24)[:, :12]}, "for the 12 combinations"),
        ({"x": X}, "x must hold"),
        ({"block_sizes": [12, 11]}, "add up to the 24"),
        ({"known_covariance": -TRUE}, "known_covariance is not positive"),
        ({"approximate": np.ones((24, 24))}, "approximate covariance is singular"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(InputError, match=message):
        stats.calibrate(**{"simulations": draw(30), "jacobian": JACOBIAN, **change})
