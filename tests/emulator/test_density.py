"""The likelihood against brute-force integrals of Schneider et al. 2008, Eq. 22."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from emulated import DESIGN, POINT, QUICK, RANGES, simulate
from scipy import stats
from scipy.integrate import quad

from covlike_cobaya.emulator import Emulator, train

# So few points, and so curved a response, that the emulator's error changes ln L a lot.
THETA = np.array([0.05, 0.2, 0.45, 0.8, 0.95])
MEANS = np.outer(np.sin(7 * THETA), [2.0, 1.0, -1.0]) + 0.1 * np.outer(THETA**2, [0, 1, 1])
LOG_D = np.outer(np.cos(6 * THETA), [0.8, 0.5, 0.6]) + 0.05 * np.outer(THETA, [1, -1, 0])
DATA, AT = np.array([1.0, -1.2, 0.5]), 0.63


def tiny(**options):
    moments = {"means": MEANS, "variances": np.exp(LOG_D), "mean_modes": 1, "variance_modes": 1}
    return train({"t": [0, 1]}, THETA[:, None], **moments, **options)


def decompose(values):
    """Eqs. 3 and 4: the centre, the mode, its weights, and the rest's sum of squares."""
    center = values.mean(axis=0)
    _, singular, modes = np.linalg.svd(values - center)
    return center, modes[0], (values - center) @ modes[0], (singular[1:] ** 2).sum()


def prior_covariance(amplitude, rho, nugget):
    """Eq. 6 over the design and then θ₀, with the term in λ_ε."""
    points = np.append(THETA, AT)
    return amplitude * rho ** (4 * np.subtract.outer(points, points) ** 2) + nugget * np.eye(6)


SIGMA = np.exp(LOG_D.mean(axis=0) / 2)  # the means are scaled bin by bin


def test_one_draw_of_the_hyperparameters_against_the_papers_joint_form():
    emulator = tiny(calibration="best_fit", draws=4096)
    mean, variance = emulator.surfaces["mean"], emulator.surfaces["variance"]
    joint_w, joint_v = (
        prior_covariance(h.amplitude.item(), np.exp(-h.decay.item()), h.nugget.item())
        for h in (mean.processes.hyper, variance.processes.hyper)
    )
    d_c, phi_d, v_hat, _ = decompose(LOG_D - 2 * np.log(SIGMA))
    phi = mean.modes[0]  # of whichever scaling cross-validation chose
    y, w_hat = (DATA - MEANS.mean(axis=0)) / SIGMA, (MEANS - MEANS.mean(axis=0)) / SIGMA @ phi

    def integrand(v):
        weight = 1 / (np.exp(d_c + phi_d * v) + mean.truncation)
        fisher = phi @ (weight * phi)
        w_y = phi @ (weight * y) / fisher
        # π_N of Eq. 17, then Eqs. 20 and 21.
        rest = np.sqrt(weight.prod() / fisher) / (2 * np.pi)
        rest *= np.exp(-weight @ (y - phi * w_y) ** 2 / 2)
        both = joint_w + np.diag([0, 0, 0, 0, 0, 1 / fisher])
        gauss = stats.multivariate_normal.pdf
        return rest * gauss([*w_hat, w_y], cov=both) * gauss([*v_hat, v], cov=joint_v)

    runs_alone = sum(
        stats.multivariate_normal.logpdf(weights, cov=joint[:5, :5])
        for weights, joint in [(w_hat, joint_w), (v_hat, joint_v)]
    )
    integral = quad(integrand, -6, 6, epsabs=0, points=[-1, 0, 1])[0]
    expected = np.log(integral) - runs_alone - np.log(SIGMA).sum()
    assert emulator.log_likelihood(DATA, t=AT) == pytest.approx(expected, abs=1e-3)
    moments = emulator.predict(t=AT)
    plain = stats.multivariate_normal.logpdf(DATA, moments.mean, moments.covariance)
    assert abs(plain - expected) > 0.1


def weight_posterior(weights, rest, grid, rng, n=100_000):
    """p(weight at θ₀ | runs) on a grid, by weighting draws from App. E's priors with Eq. 11."""
    amplitude = 10 * weights.var() / rng.gamma(5, 1 / 5, n)  # weights scaled to the variance 0.1
    # λ_ε comes from its Gamma(1, 1e-4) prior times π_N, with 4 × 2 degrees of freedom.
    nugget = 1 / rng.gamma(1 + 4, 1 / (1e-4 + rest / 2), n)
    joint = prior_covariance(*(x[:, None, None] for x in (amplitude, rng.beta(1, 0.2, n), nugget)))
    inverse, cross = np.linalg.inv(joint[:, :5, :5]), joint[:, 5, :5]
    log_weight = (np.linalg.slogdet(inverse)[1] - inverse @ weights @ weights) / 2
    share = np.exp(log_weight - log_weight.max())
    used = share > 1e-4
    mean = np.einsum("ni,ni->n", cross, inverse @ weights)[used]
    variance = (joint[:, 5, 5] - np.einsum("ni,nij,nj->n", cross, inverse, cross))[used]
    density = stats.norm.pdf(grid[:, None], mean, np.sqrt(variance)) @ share[used]
    return density / density.sum()


@pytest.mark.slow
def test_the_mcmc_average_against_an_integral_over_every_hyperparameter():
    # Several trainings, as for DATA, far in the tail, one alone scatters by 0.06.
    emulators = [tiny(draws=2048, seed=seed) for seed in range(8)]
    assert emulators[0].converged and not emulators[0].warnings
    mean, rng = emulators[0].surfaces["mean"], np.random.default_rng(0)
    centred = (MEANS - MEANS.mean(axis=0)) / SIGMA
    w_hat = centred @ mean.modes[0]
    d_c, phi_d, v_hat, d_rest = decompose(LOG_D)
    w, v = np.linspace(-9, 9, 181), np.linspace(-5, 5, 151)
    p_w = weight_posterior(w_hat, (centred**2).sum() - w_hat @ w_hat, w, rng)
    p_v = weight_posterior(v_hat, d_rest, v, rng)
    means = MEANS.mean(axis=0) + np.outer(w, mean.modes[0] * SIGMA)
    variances = np.exp(d_c + np.outer(v, phi_d)) + mean.truncation * SIGMA**2
    for data in DATA, np.array([-2.0, -1.0, 1.0]):
        table = stats.norm.pdf(data, means[:, None], np.sqrt(variances)).prod(axis=2)
        expected = np.log(p_w @ table @ p_v)
        found = np.log(np.mean([np.exp(each.log_likelihood(data, t=AT)) for each in emulators]))
        assert found == pytest.approx(expected, abs=0.03)


@pytest.mark.parametrize("model", ["diagonal", "cholesky"])
def test_with_a_constant_covariance_the_emulators_error_adds_to_it(model):
    options = {**QUICK, "variance_modes": 0, "correlation_modes": 0, "covariance_model": model}
    sims = simulate(DESIGN, 12, correlated=model == "cholesky")
    emulator = train(RANGES, DESIGN, sims, **options)
    moments, data = emulator.predict(**POINT), sims[0, 0]
    total = moments.covariance + moments.mean_error
    expected = stats.multivariate_normal.logpdf(data, moments.mean, total)
    assert emulator.log_likelihood(data, **POINT) == pytest.approx(expected, abs=1e-9)


def test_the_likelihood_is_smooth_even_across_a_design_point():
    emulator = tiny(calibration="best_fit")
    for middle in 0.45, 0.6:
        line = middle + np.linspace(-1e-4, 1e-4, 9)
        values = [emulator.log_likelihood(DATA, t=t) for t in line]
        assert np.abs(np.diff(values, 3)).max() < 1e-8
    assert emulator.log_likelihood(DATA, t=1.01) == -np.inf


@pytest.mark.parametrize("name", ["diagonal", "cholesky"])
def test_the_draws_gaussians_average_to_the_likelihood_after_pickling(name):
    stored = Emulator.load(Path(__file__).parent / "data" / f"format_1_{name}.npz")
    emulator = pickle.loads(pickle.dumps(stored))
    point, rows = np.full(len(emulator.parameters), 0.4), np.array([0, 2, 3])
    data = 1.02 * emulator.mean_and_error(point, error=False)[0][rows]
    residuals, covariances, _ = emulator.density(data, rows).gaussians(point)
    pairs = zip(residuals, covariances, strict=True)
    expected = np.log(np.mean([stats.multivariate_normal(cov=c).pdf(r) for r, c in pairs]))
    found = stored.density(data, rows)(point).log_like - 1.5 * np.log(2 * np.pi)
    assert found == pytest.approx(expected, abs=1e-9)
