"""The sampler, on posteriors whose moments are known."""

import numpy as np
import pytest
from scipy import stats

from covlike_cobaya.diagnostics.mocks.sampling import sample_posterior, walkers
from covlike_cobaya.diagnostics.mocks.sampling.proposal import Proposal, moments


def sampled(log_posterior, mean, covariance):
    """The sample's error, means and widths."""
    start = Proposal.around(mean, covariance)
    with np.errstate(all="ignore"):
        sample = sample_posterior(lambda x: (log_posterior(x), x), start, np.random.default_rng(0))
    mean, covariance = moments(sample.points, sample.weights)
    return sample.error, mean, np.sqrt(covariance.diagonal())


def test_it_finds_a_long_tail_and_knows_its_error():
    def log_posterior(x):  # a peak on a plateau, as a weak detection gives
        first = np.where(abs(x[:, 0]) < 8, np.log(np.exp(-(x[:, 0] ** 2) / 2) + 0.01), -np.inf)
        return first - (x[:, 1:] ** 2).sum(axis=1) / 2

    error, _, sigma = sampled(log_posterior, np.full(3, 2.0), 4 * np.eye(3))
    peak = np.sqrt(2 * np.pi)
    assert sigma[0] == pytest.approx(
        np.sqrt((peak + 0.01 * 2 * 8**3 / 3) / (peak + 0.16)), rel=0.045
    )
    assert 0.005 < error <= 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_free", "n_tied", "curve"),
    [
        (7, 3, lambda z: z * np.roll(z, 1, axis=1) / 2),
        (10, 10, lambda z: z + 0.3 * z**2),
        (12, 6, lambda z: np.exp(0.2 * (z + np.roll(z, 1, axis=1)))),
    ],
    ids=["products", "ten bananas", "exponentials"],
)
def test_it_follows_thin_curved_degeneracies(n_free, n_tied, curve):
    def log_posterior(x):  # the last parameters follow a curve in the first, to a tenth
        gaps = (x[:, n_free:] - curve(x[:, :n_free])[:, :n_tied]) / 0.1
        return -((x[:, :n_free] ** 2).sum(axis=1) + (gaps**2).sum(axis=1)) / 2

    free, noise = np.random.default_rng(1).standard_normal((2, 200_000, n_free))
    exact = np.hstack([free, (curve(free) + 0.1 * noise)[:, :n_tied]])
    # It starts, as a real run does, from the tangent at the peak.
    at_peak = curve(np.zeros((1, n_free)))[0]
    slopes = ((curve(1e-6 * np.eye(n_free)) - at_peak) / 1e-6).T[:n_tied]
    root = np.block([[np.eye(n_free), np.zeros((n_free, n_tied))], [slopes, 0.1 * np.eye(n_tied)]])
    peak = np.append(np.zeros(n_free), at_peak[:n_tied])
    error, mean, sigma = sampled(log_posterior, peak, 4 * root @ root.T)
    assert error <= 0.02
    assert (mean - exact.mean(axis=0)) / sigma == pytest.approx(0, abs=0.07)
    assert sigma == pytest.approx(exact.std(axis=0), rel=0.06)


@pytest.mark.slow
def test_walkers_that_cannot_mix_are_not_trusted(monkeypatch):
    def log_posterior(x):  # a great many narrow peaks
        return -(x**2).sum(axis=1) / 2 + 30 * np.cos(20 * x).sum(axis=1)

    monkeypatch.setattr(walkers, "_ROUNDS", (8, 16, 24))
    assert sampled(log_posterior, np.zeros(6), 4 * np.eye(6))[0] == np.inf


def test_a_move_leaves_the_proposal_as_it_is():
    rng = np.random.default_rng(0)
    scales = np.array([[[1, 0.8], [0.8, 1]], [[4, 0], [0, 0.2]]])
    proposal = Proposal(np.array([1.0, 3.0]), np.array([[0.0, 0.0], [2.0, 1.0]]), scales)
    points = rng.permutation(proposal.draw(20_000, rng))
    for _ in range(10):
        before = points
        points, log_ratios = proposal.move(before, rng.choice([0.3, 0.8, 1], len(points)), rng)
    parts = [
        stats.multivariate_t(*each, df=10) for each in zip(proposal.means, scales, strict=True)
    ]
    at_old, at_new = (parts[0].pdf(x) + 3 * parts[1].pdf(x) for x in (before, points))
    assert log_ratios == pytest.approx(np.log(at_old / at_new))
    first = [stats.t(10, 0, 1), stats.t(10, 2, 2)]
    assert (
        stats.kstest(points[:, 0], lambda x: (first[0].cdf(x) + 3 * first[1].cdf(x)) / 4)[1] > 0.01
    )
