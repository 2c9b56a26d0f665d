"""The posterior of each mode's hyperparameters (Schneider et al. 2008, Eq. 15 and App. E).

Given λ_ε, Eq. 15 is a product over the modes, and the many dropped directions all but fix λ_ε.
So each mode has a short chain of its own, in which those directions act as the prior on λ_ε.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from covlike_cobaya.emulator.basis import Basis, Leftover
from covlike_cobaya.emulator.gaussian import log_densities
from covlike_cobaya.emulator.process import Hyperparameters, kernel, separations
from covlike_cobaya.stats.arrays import Floats

#: λ ~ Gamma(5, 5) and ρ ~ Beta(1, 0.2) (App. E).
_LAMBDA_SHAPE, _RHO_SHAPE = 5.0, 0.2
#: Under those priors a process shows about this much variance within the unit cube, and the
#: weights are scaled to match. At 1, the prior on λ would force a needlessly rough fit.
_VARIANCE_IN_CUBE = 0.1
#: The nugget is at least this part of the amplitude: double precision can factorise no less.
_RESOLUTION = 1e-11
#: A chain has converged once it is this many autocorrelation times long, and its walkers agree.
MIN_LENGTH, MAX_R_HAT = 50, 1.05
_STRETCH = 200
_BOUND = 40.0


class ModePosterior:
    """The density of x = (ln λ, logit of (1 − ρ)^0.2 for each parameter, ln 1/λ_ε).

    The Beta prior makes (1 − ρ)^0.2 uniform, so these coordinates have no long tails.
    """

    def __init__(self, basis: Basis, mode: int, leftover: Leftover) -> None:
        points = basis.target.points
        self.size = points.shape[1] + 2
        self._apart = separations(points, points)
        self._weights = basis.weights[mode]
        self._noise = basis.target.noise_matrix(basis.noise[mode])
        self._spread = max(float(np.mean(self._weights**2)), 1e-30)
        self._leftover = leftover

    def unpack(self, x: Floats) -> tuple[Floats, Floats, Floats]:
        """The amplitude, decay and nugget for each row of ``x``."""
        amplitude = self._spread / _VARIANCE_IN_CUBE * np.exp(-x[:, 0])
        log_gap = -np.logaddexp(0, -x[:, 1:-1]) / _RHO_SHAPE  # ln(1 − ρ)
        decay = -np.log1p(-np.minimum(np.exp(log_gap), 1 - 1e-15))
        return amplitude, decay, np.exp(x[:, -1]) + _RESOLUTION * amplitude

    def __call__(self, x: Floats) -> Floats:
        """The log-density of each row of ``x``, up to a constant."""
        inside = np.abs(x).max(axis=1) <= _BOUND + 1
        x = np.where(inside[:, None], x, 0)
        amplitude, decay, nugget = self.unpack(x)
        covariances = kernel(amplitude, decay, self._apart)
        covariances += self._noise
        covariances.reshape(len(x), -1)[:, :: len(self._weights) + 1] += nugget[:, None]
        total = log_densities(covariances, np.tile(self._weights, (len(x), 1)))
        total += _LAMBDA_SHAPE * (x[:, 0] - np.exp(x[:, 0]))
        total += (x[:, 1:-1] - 2 * np.logaddexp(0, x[:, 1:-1])).sum(axis=1)
        total += self._leftover.log_density(np.exp(x[:, -1]))
        return np.where(inside, total, -np.inf)

    def best_fit(self) -> Floats:
        """The most probable x, climbing from the best of a coarse grid."""
        nuggets = np.log([self._leftover.variance(), 0.01 * self._spread, 0.5 * self._spread])
        starts = np.array(
            [
                [0, *[logit] * (self.size - 2), nugget]
                for logit in (-1.5, 0, 1, 2.5)
                for nugget in np.clip(nuggets, -_BOUND, _BOUND)
            ]
        )
        step = 1e-3
        offsets = step * np.vstack([np.zeros(self.size), np.eye(self.size), -np.eye(self.size)])

        def objective(x: Floats) -> tuple[float, Floats]:
            values = -np.maximum(self(x + offsets), -1e30)
            return values[0], np.subtract(*np.split(values[1:], 2)) / (2 * step)

        start = starts[np.argmax(self(starts))]
        bounds = [(-_BOUND, _BOUND)] * self.size
        options = {"gtol": 0.02, "ftol": 1e-7, "maxiter": 100}
        return minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x


@dataclass(frozen=True)
class Convergence:
    """The check on one mode's chain."""

    steps: int
    #: The length after burn-in, in autocorrelation times.
    length: float
    #: Gelman and Rubin's statistic over the walkers.
    r_hat: float

    @property
    def converged(self) -> bool:
        return self.length >= MIN_LENGTH and self.r_hat <= MAX_R_HAT


def sample(
    posterior: ModePosterior, n_draws: int, max_steps: int, rng: np.random.Generator
) -> tuple[Floats, Convergence]:
    """Run emcee until it converges or has made ``max_steps``, and thin it to ``n_draws``."""
    import emcee  # only training needs it

    n_walkers = max(24, 4 * posterior.size)
    moves = [(emcee.moves.DEMove(), 0.8), (emcee.moves.DEMove(gamma0=1.0), 0.1)]
    moves.append((emcee.moves.StretchMove(), 0.1))
    sampler = emcee.EnsembleSampler(
        n_walkers, posterior.size, posterior, moves=moves, vectorize=True
    )
    start = posterior.best_fit() + 0.1 * rng.standard_normal((n_walkers, posterior.size))
    legacy = np.random.RandomState(rng.integers(2**32))
    state = emcee.State(start, random_state=legacy.get_state())
    while True:
        steps = min(max(_STRETCH, sampler.iteration // 5), max_steps - sampler.iteration)
        state = sampler.run_mcmc(state, steps, skip_initial_state_check=True)
        chain = sampler.get_chain(discard=sampler.iteration // 5)
        with np.errstate(all="ignore"):  # a walker that never moved gives NaN, and fails
            time = emcee.autocorr.integrated_time(chain, tol=0).max()
            r_hat = np.sqrt(1 + chain.mean(axis=0).var(axis=0) / chain.var(axis=0).mean(axis=0))
        length = len(chain) / max(time, 1) if np.isfinite(time) else 0.0
        check = Convergence(sampler.iteration, float(length), min(1e3, float(r_hat.max())))
        if check.converged or sampler.iteration >= max_steps:
            rows = np.linspace(0, len(chain) - 1, n_draws).astype(int)
            return rng.permutation(chain[rows, np.arange(n_draws) % n_walkers]), check


def collect(
    posteriors: list[ModePosterior], draws: list[Floats], n_draws: int, n_params: int
) -> Hyperparameters:
    """Join the modes' draws of x, each of shape (n_draws, n_params + 2)."""
    shape = (n_draws, len(posteriors))
    hyper = Hyperparameters(np.empty(shape), np.empty((*shape, n_params)), np.empty(shape))
    for i, (posterior, x) in enumerate(zip(posteriors, draws, strict=True)):
        hyper.amplitude[:, i], hyper.decay[:, i], hyper.nugget[:, i] = posterior.unpack(x)
    return hyper


def best_fit(basis: Basis) -> Hyperparameters:
    """The most probable hyperparameters of every mode, as a single draw."""
    posteriors = [ModePosterior(basis, i, basis.leftover) for i in range(len(basis.modes))]
    draws = [posterior.best_fit()[None] for posterior in posteriors]
    return collect(posteriors, draws, 1, basis.target.points.shape[1])
