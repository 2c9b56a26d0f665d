"""stats.calibrate against dense algebra, and against the true covariance of its simulations."""

import numpy as np
import pytest
from scipy.special import erf
from scipy.stats import chi2
from support import factor_or_exponent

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


@pytest.mark.slow
def test_covers_and_is_tight_with_fewer_simulations_than_points():
    trials = [
        coverage_and_width(stats.calibrate(draw(22, seed), JACOBIAN, x=np.tile(X, 2)).covariance)
        for seed in range(25)
    ]
    coverage, width = np.mean(trials, axis=(0, 2))
    assert coverage == pytest.approx(0.683, abs=0.025)
    assert 1 < width < 1.15


@pytest.mark.parametrize("rank", [0, 4, 24])
def test_the_matrix_gives_the_held_out_scatter(rank):
    root = 30 * draw(rank, 5)
    known = root.T @ root
    result = stats.calibrate(draw(40), JACOBIAN, known_covariance=known if rank else None)
    errors, weights = fit(result.covariance + known)
    shifts = result.held_out_shifts
    assert errors == pytest.approx(result.parameter_covariance, rel=1e-6)
    variances = (weights @ result.covariance @ weights.T).diagonal()
    assert variances == pytest.approx((shifts**2).sum(axis=0) / 37, 1e-6)
    assert result.held_out_chi2.mean() == pytest.approx(21, rel=0.12)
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


def test_the_units_of_blocks_and_of_parameters_do_not_matter():
    rows, units = draw(30) / UNITS + 5, np.repeat([1e-9, 1e7], 12)
    jacobian, blocks = JACOBIAN / UNITS[:, None], {"block_sizes": [12, 12]}
    plain = stats.calibrate(rows, jacobian, **blocks).covariance
    scaled = stats.calibrate(rows * units, jacobian * np.outer(units, [1, 1e5, -3]), **blocks)
    assert scaled.covariance / np.outer(units, units) == pytest.approx(plain, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("with_a_fit", [False, True])
def test_shapes_that_no_fit_measured_are_honest_too(with_a_fit):
    """All the bins of a block move together here, which a banded covariance misses."""
    broad = np.kron(np.eye(2), np.ones((12, 1))) * UNITS[:, None]
    truth, found = TRUE + 0.5 * broad @ broad.T, []
    for seed in range(20):
        jacobian = JACOBIAN[:, 2:] if with_a_fit else None
        result = stats.calibrate(draw(40, seed, truth), jacobian, x=np.tile(X, 2))
        found.append(coverage_and_width(result.covariance, truth)[0])
    assert np.mean(found, axis=0) == pytest.approx(0.683, abs=0.035)


@pytest.mark.slow
@pytest.mark.parametrize("with_a_fit", [False, True])
def test_a_region_in_twenty_parameters_covers(with_a_fit):
    jacobian, found = np.cos(np.outer(np.linspace(0, np.pi, 60), np.arange(20))), []
    truth = 0.4 ** np.abs(np.subtract.outer(range(60), range(60))) + 0.1
    for seed in range(12):
        result = stats.calibrate(draw(100, seed, truth), jacobian if with_a_fit else None)
        errors, weights = fit(result.covariance, jacobian)
        best = draw(1000, 99, truth) @ weights.T
        found.append((best @ np.linalg.inv(errors) * best).sum(axis=1) < chi2.ppf(0.683, 20))
    assert 0.62 < np.mean(found) < 0.76


def test_as_many_parameters_as_points():
    rows = draw(30)[:, :2]
    result = stats.calibrate(rows, np.eye(2))
    assert result.covariance == pytest.approx(np.cov(rows.T) * 29 / 27, rel=1e-9)


def test_the_covariance_for_any_model_is_near_the_truth():
    smooth = stats.calibrate(draw(22), block_sizes=[12, 12]).covariance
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
