"""The posterior of each mode's hyperparameters (Schneider et al. 2008, Eq. 15 and App. E).

For a given λ_ε, Eq. 15 is a product over the modes, and the many dropped directions all but fix
λ_ε. So each mode has a short chain of its own, in which those directions act as the prior on λ_ε.
The paper calls this step calibration, and so does the option of `train`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import minimize

from covlike_cobaya.emulator.gaussian_process import Hyperparameters, kernel, squared_separations
from covlike_cobaya.emulator.linear_algebra import add_to_diagonals, log_densities
from covlike_cobaya.emulator.surface import Surface
from covlike_cobaya.emulator.training.basis import Basis
from covlike_cobaya.emulator.training.options import TrainingOptions
from covlike_cobaya.stats.arrays import Floats

#: The priors of App. E are λ ~ Gamma(5, 5) and ρ ~ Beta(1, 0.2).
_LAMBDA_SHAPE = 5.0
_RHO_SHAPE = 0.2
#: Under those priors a process shows about this much variance within the unit cube, so we scale
#: the weights to match. If we scaled them to 1, the prior on λ would force a needlessly rough fit.
_VARIANCE_IN_CUBE = 0.1
#: The nugget is at least this fraction of the amplitude. With less, Cholesky's method can fail.
_SMALLEST_NUGGET = 1e-11
#: The best fit is sought with every coordinate between minus and plus this.
_COORDINATE_LIMIT = 40.0
#: The step of the finite differences that give the gradient.
_GRADIENT_STEP = 1e-3

#: A chain has converged once it is this many autocorrelation times long, and its walkers agree.
MIN_LENGTH = 50
MAX_R_HAT = 1.05
#: A chain makes at least this many steps between two checks of its convergence.
_STEPS_BETWEEN_CHECKS = 200


class ModePosterior:
    """The posterior of one mode's hyperparameters, in coordinates that are easy to sample.

    The first coordinate is ln λ, and the last is ln(1/λ_ε). Between them comes the logit of
    (1 − ρ)^0.2 for each parameter. The Beta prior makes that power uniform, so its logit has no
    long tails. Methods take an array of shape (n, n_coordinates), with one position in each row.
    """

    def __init__(self, basis: Basis, mode: int) -> None:
        self.n_params = basis.points.shape[1]
        self.n_coordinates = self.n_params + 2
        self._separations = squared_separations(basis.points)
        self._weights = basis.weights[mode]
        self._weight_variance = max(float(np.mean(self._weights**2)), 1e-30)
        sigma = np.sqrt(basis.noise[mode])
        self._noise = basis.noise_correlation * np.outer(sigma, sigma)
        self._leftover = basis.leftover

    def to_hyperparameters(self, coordinates: Floats) -> tuple[Floats, Floats, Floats]:
        """The amplitude, decay and nugget at each position."""
        log_lambda, logits, log_nugget = _split(coordinates)
        amplitude = self._weight_variance / _VARIANCE_IN_CUBE * np.exp(-log_lambda)
        one_minus_rho = np.exp(-np.logaddexp(0, -logits) / _RHO_SHAPE)
        decay = -np.log1p(-np.minimum(one_minus_rho, 1 - 1e-15))
        nugget = np.exp(log_nugget) + _SMALLEST_NUGGET * amplitude
        return amplitude, decay, nugget

    def __call__(self, coordinates: Floats) -> Floats:
        """The log-density at each position, up to a constant."""
        # The margin lets us take a gradient at the limit. Positions beyond it could overflow, so
        # we compute with zeros in their place and discard the result.
        inside = np.abs(coordinates).max(axis=1) <= _COORDINATE_LIMIT + 1
        coordinates = np.where(inside[:, None], coordinates, 0)

        amplitude, decay, nugget = self.to_hyperparameters(coordinates)
        covariances = kernel(amplitude, decay, self._separations)
        covariances += self._noise
        add_to_diagonals(covariances, nugget[:, None])
        total = log_densities(covariances, np.tile(self._weights, (len(coordinates), 1)))

        # The three priors, each with the Jacobian of its coordinate.
        log_lambda, logits, log_nugget = _split(coordinates)
        total += _LAMBDA_SHAPE * (log_lambda - np.exp(log_lambda))
        total += (logits - 2 * np.logaddexp(0, logits)).sum(axis=1)
        total += self._leftover.log_density(np.exp(log_nugget))
        return np.where(inside, total, -np.inf)

    def best_fit(self) -> Floats:
        """The most probable position, of shape (n_coordinates,)."""
        n = self.n_coordinates
        offsets = _GRADIENT_STEP * np.vstack([np.zeros(n), np.eye(n), -np.eye(n)])

        def cost_and_gradient(position: Floats) -> tuple[float, Floats]:
            # The minimiser cannot cope with an infinite cost, so we cap it.
            costs = -np.maximum(self(position + offsets), -1e30)
            forward, backward = costs[1 : n + 1], costs[n + 1 :]
            return costs[0], (forward - backward) / (2 * _GRADIENT_STEP)

        starts = self._coarse_grid()
        result = minimize(
            cost_and_gradient,
            starts[np.argmax(self(starts))],
            jac=True,
            method="L-BFGS-B",
            bounds=[(-_COORDINATE_LIMIT, _COORDINATE_LIMIT)] * n,
            options={"gtol": 0.02, "ftol": 1e-7, "maxiter": 100},
        )
        return result.x

    def _coarse_grid(self) -> Floats:
        """Positions to start from: smooth to rough, each with a small to a large nugget."""
        variance = self._weight_variance
        nuggets = [self._leftover.best_variance(), 0.01 * variance, 0.5 * variance]
        log_nuggets = np.clip(np.log(nuggets), -_COORDINATE_LIMIT, _COORDINATE_LIMIT)
        grid = []
        for logit in (-1.5, 0, 1, 2.5):
            logits = [logit] * self.n_params
            grid += [[0, *logits, log_nugget] for log_nugget in log_nuggets]
        return np.array(grid)


def _split(coordinates: Floats) -> tuple[Floats, Floats, Floats]:
    """ln λ, the logits, and ln(1/λ_ε)."""
    return coordinates[:, 0], coordinates[:, 1:-1], coordinates[:, -1]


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


def sample_posterior(
    posterior: ModePosterior, n_draws: int, max_steps: int, rng: np.random.Generator
) -> tuple[Floats, Convergence]:
    """Run emcee until it converges or has made ``max_steps``, and keep ``n_draws`` positions."""
    import emcee  # Only training needs it.

    n_coordinates = posterior.n_coordinates
    n_walkers = max(24, 4 * n_coordinates)
    moves = [
        (emcee.moves.DEMove(), 0.8),
        (emcee.moves.DEMove(gamma0=1.0), 0.1),  # Long jumps, which can reach another peak.
        (emcee.moves.StretchMove(), 0.1),
    ]
    sampler = emcee.EnsembleSampler(
        n_walkers, n_coordinates, posterior, moves=moves, vectorize=True
    )
    start = posterior.best_fit() + 0.1 * rng.standard_normal((n_walkers, n_coordinates))
    # emcee takes only NumPy's older generator, and would otherwise use the global state.
    random_state = np.random.RandomState(rng.integers(2**32)).get_state()
    state = emcee.State(start, random_state=random_state)
    while True:
        n_steps = max(_STEPS_BETWEEN_CHECKS, sampler.iteration // 5)
        n_steps = min(n_steps, max_steps - sampler.iteration)
        state = sampler.run_mcmc(state, n_steps, skip_initial_state_check=True)
        chain = sampler.get_chain(discard=sampler.iteration // 5)
        convergence = _check_convergence(chain, sampler.iteration)
        if convergence.converged or sampler.iteration >= max_steps:
            break

    # Take evenly spaced steps, from each walker in turn. Shuffle them, so that the n-th draws of
    # different modes do not come from the same stage of their chains.
    steps = np.linspace(0, len(chain) - 1, n_draws).astype(int)
    walkers = np.arange(n_draws) % n_walkers
    return rng.permutation(chain[steps, walkers]), convergence


def _check_convergence(chain: Floats, n_steps: int) -> Convergence:
    """From a chain without its burn-in, of shape (steps, n_walkers, n_coordinates)."""
    from emcee.autocorr import integrated_time

    # A walker that never moved gives NaN here, and the chain then counts as not converged.
    with np.errstate(all="ignore"):
        autocorrelation_time = integrated_time(chain, tol=0).max()
        between_walkers = chain.mean(axis=0).var(axis=0)
        within_walkers = chain.var(axis=0).mean(axis=0)
        r_hat = float(np.sqrt(1 + between_walkers / within_walkers).max())
    length = 0.0
    if np.isfinite(autocorrelation_time):
        length = float(len(chain) / max(autocorrelation_time, 1))
    # The record is JSON, which has no infinity or NaN.
    return Convergence(n_steps, length, r_hat if r_hat < 1e3 else 1e3)


def best_fit_surface(basis: Basis) -> Surface:
    """The surface with the most probable hyperparameters of every mode, as a single draw."""
    hyper = _empty_hyperparameters(basis, n_draws=1)
    for mode in range(len(basis.modes)):
        posterior = ModePosterior(basis, mode)
        _fill_in(hyper, mode, posterior, posterior.best_fit()[None])
    return basis.to_surface(hyper)


class SurfaceFitter:
    """Finds each part's hyperparameters as the options ask, and notes how its chains fared."""

    def __init__(self, options: TrainingOptions) -> None:
        self._options = options
        self._rng = np.random.default_rng(options.seed)
        #: One entry of the emulator's record for each chain that was run.
        self.chains: list[dict[str, Any]] = []

    def fit(self, part: str, basis: Basis) -> Surface:
        options = self._options
        if options.calibration == "best_fit":
            return best_fit_surface(basis)
        hyper = _empty_hyperparameters(basis, options.n_draws)
        for mode in options.progress_bar(range(len(basis.modes)), "calibrating", postfix=part):
            posterior = ModePosterior(basis, mode)
            draws, check = sample_posterior(
                posterior, options.n_draws, options.max_steps, self._rng
            )
            _fill_in(hyper, mode, posterior, draws)
            self.chains.append(
                {"part": part, "mode": mode + 1, **vars(check), "converged": check.converged}
            )
        return basis.to_surface(hyper)


def _empty_hyperparameters(basis: Basis, n_draws: int) -> Hyperparameters:
    n_modes, n_params = len(basis.modes), basis.points.shape[1]
    return Hyperparameters(
        amplitude=np.empty((n_draws, n_modes)),
        decay=np.empty((n_draws, n_modes, n_params)),
        nugget=np.empty((n_draws, n_modes)),
    )


def _fill_in(hyper: Hyperparameters, mode: int, posterior: ModePosterior, draws: Floats) -> None:
    amplitude, decay, nugget = posterior.to_hyperparameters(draws)
    hyper.amplitude[:, mode] = amplitude
    hyper.decay[:, mode] = decay
    hyper.nugget[:, mode] = nugget
