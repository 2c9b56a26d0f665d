"""What each method gives the interpolation: values at the design points, and their noise."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import digamma, polygamma

from covlike_cobaya.emulator.covariance import CovarianceModel
from covlike_cobaya.emulator.runs import Runs
from covlike_cobaya.emulator.shrinkage import smooth_shells
from covlike_cobaya.stats.arrays import Floats, Indices

#: The emulated vectors: the whitened mean, ln D and φ.
PARTS = ("mean", "variance", "correlation")
METHODS = ("simplified", "full")
#: The units that the mean's modes may be sought in; the paper's is the last.
SCALINGS = ("whitened", "by_band", "single")
#: The degrees of freedom given to a lone realisation, in place of none.
_NO_INFORMATION = 1e-4


@dataclass(frozen=True, eq=False)
class Target:
    """Unbiased estimates of one emulated vector at the design points."""

    #: (n_points, n_params), on the unit cube.
    points: Floats
    #: (n_points, size).
    values: Floats
    #: (n_points, size): their sampling variance; zero for exact moments.
    noise: Floats
    #: (n_points, n_points): the correlation of that noise between points.
    correlation: Floats
    #: Smooth functions of the entries' places among the bands; see `smooth_shells`.
    shells: tuple[Floats, ...]

    def rows(self, rows: Indices) -> "Target":
        return replace(
            self,
            points=self.points[rows],
            values=self.values[rows],
            noise=self.noise[rows],
            correlation=self.correlation[np.ix_(rows, rows)],
        )

    def noise_matrix(self, variances: Floats) -> Floats:
        """The covariance between points of a quantity with these noise variances."""
        sigma = np.sqrt(variances)
        return self.correlation * np.outer(sigma, sigma)


def sample_targets(points: Floats, runs: Runs, model: CovarianceModel) -> dict[str, Target]:
    """The simplified method (Sec. III B): each point's own sample mean and covariance.

    D_j comes from a regression on the j bands before it, so it is the true one times
    χ²(ν)/(n_sims − 1) with ν = n_sims − 1 − j. The mean of the log of that is removed.
    """
    white = model.whiten_covariances(runs.covariances)
    log_d, phi = model.decompose(white)
    d_noise, phi_noise = np.zeros_like(log_d), np.zeros_like(phi)
    if not runs.exact:
        dof = runs.n_sims[:, None] - 1
        nu = dof - np.bincount(model.pairs[0], minlength=log_d.shape[1])
        log_d = log_d - digamma(nu / 2) + np.log(dof / 2)
        d_noise = polygamma(1, nu / 2)
        phi_noise = _phi_noise(model, log_d) / (nu[:, model.pairs[0]] - 1)
    return _targets(points, runs, model, white, (log_d, d_noise), (phi, phi_noise))


def latent_targets(
    points: Floats, runs: Runs, model: CovarianceModel, log_d: Floats, phi: Floats
) -> dict[str, Target]:
    """The full method (App. C): the realisations' likelihood, expanded about ``log_d``, ``phi``.

    To second order, Eq. C2 is a Gaussian in ln D and φ, centred one step of Fisher scoring away.
    That step is linear in the sample covariance, which may therefore be singular. Refitting and
    expanding again converges on the mode of the latent D and φ: Laplace's method for Eq. C5.
    """
    dof = runs.n_sims[:, None] - 1
    steps = model.scoring_step(model.whiten_covariances(runs.covariances), log_d, phi)
    # A lone realisation says nothing of the covariance: it gets the pooled value, with no weight.
    new_d, new_phi = (np.where(dof > 0, a + b, 0) for a, b in zip((log_d, phi), steps, strict=True))
    dof = np.maximum(dof, _NO_INFORMATION)
    variance = new_d, np.full_like(log_d, 2) / dof
    correlation = new_phi, _phi_noise(model, log_d) / dof
    return _targets(points, runs, model, model.compose(log_d, phi), variance, correlation)


def first_guess(runs: Runs, model: CovarianceModel) -> tuple[Floats, Floats]:
    """ln D and φ to start the full method from: the pooled covariance, scaled to each point."""
    variances = model.variances(model.whiten_covariances(runs.covariances))
    size = variances.mean(axis=1, keepdims=True)
    # Halfway to each band's own variance, a first step can never exceed 1.
    log_d = np.log(np.where(size > 0, (size + variances) / 2, 1))
    return log_d, np.zeros((len(log_d), len(model.pairs[0])))


def _phi_noise(model: CovarianceModel, log_d: Floats) -> Floats:
    """The variance of each φ from one degree of freedom, for nearly white bands."""
    rows, columns = model.pairs
    return np.exp(log_d[:, rows] - log_d[:, columns])


def _targets(
    points: Floats,
    runs: Runs,
    model: CovarianceModel,
    white: Floats,
    variance: tuple[Floats, Floats],
    correlation: tuple[Floats, Floats],
) -> dict[str, Target]:
    mean = model.whiten(runs.means), model.variances(white) / runs.n_sims[:, None]
    place = (np.arange(len(model.factor)) + 0.5) / len(model.factor)
    bands, pairs = smooth_shells(place[:, None]), smooth_shells(place[np.array(model.pairs).T])
    return {
        "mean": Target(points, *mean, runs.noise_correlation(1), bands),
        "variance": Target(points, *variance, runs.noise_correlation(2), bands),
        "correlation": Target(points, *correlation, runs.noise_correlation(2), pairs),
    }
