"""A few modes that span a part's variation over the design (Schneider et al. 2008, Eqs. 3, 4)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import helmert, solve_triangular

from covlike_cobaya.emulator.gaussian_process import Hyperparameters, Processes, typical_kernel
from covlike_cobaya.emulator.surface import Surface
from covlike_cobaya.emulator.training.estimates import PartEstimate
from covlike_cobaya.emulator.training.shrinkage import denoise
from covlike_cobaya.stats.arrays import Floats

#: The rate b of the Gamma(1, b) prior on λ_ε (App. E).
_TRUNCATION_RATE = 1e-4


@dataclass(frozen=True, eq=False)
class Leftover:
    """What the modes leave unexplained. This measures 1/λ_ε, the variance of the truncation error.

    The arrays run over n_points − 1 combinations of the points, whose noise is independent.
    """

    #: The squared leftover in each combination, summed over the dropped directions.
    squares: Floats
    #: The sampling variance in each combination, in one direction.
    noise: Floats
    #: The number of directions that no mode spans.
    n_dropped: int

    def log_density(self, variances: Floats) -> Floats:
        """The log-posterior of ln λ_ε at each of some values of 1/λ_ε: its prior and Eq. 10."""
        total = variances[:, None] + self.noise
        log_prior = -np.log(variances) - _TRUNCATION_RATE / variances
        log_like = -(self.n_dropped * np.log(total) + self.squares / total).sum(axis=1) / 2
        return log_prior + log_like

    def best_variance(self) -> float:
        """The most probable 1/λ_ε, from a coarse grid in its log and then a fine one."""
        best_log = 0.0
        for half_width in (32.0, 1.0):
            grid = best_log + np.linspace(-half_width, half_width, 65)
            best_log = grid[np.argmax(self.log_density(np.exp(grid)))]
        return float(np.exp(best_log))


#: Says nothing about λ_ε, and so leaves it to its prior.
NO_LEFTOVER = Leftover(np.empty(0), np.empty(0), 0)


@dataclass(frozen=True, eq=False)
class Basis:
    """A part at the design points, written as center + weights.T @ modes."""

    #: (n_points, n_params), on the unit cube.
    points: Floats
    #: (size,).
    center: Floats
    #: (n_modes, size), orthonormal.
    modes: Floats
    #: (n_modes, n_points). Each mode's weights have the mean zero.
    weights: Floats
    #: (n_modes, n_points): the sampling variance of the weights.
    noise: Floats
    #: (n_points, n_points): the correlation of that noise between points.
    noise_correlation: Floats
    leftover: Leftover = NO_LEFTOVER
    #: The variance of the error in each dropped direction: 1/λ_ε, plus the noise of this fit.
    truncation: float = 0.0

    def to_surface(self, hyper: Hyperparameters) -> Surface:
        """The part at any point, with its weights interpolated under these hyperparameters."""
        processes = Processes(self.points, self.weights, self.noise, self.noise_correlation, hyper)
        return Surface(self.center, self.modes, self.truncation, processes)

    def without_center(self) -> "Basis":
        """The same variation over the design, about zero."""
        return replace(self, center=np.zeros_like(self.center))


def find_basis(estimate: PartEstimate, n_modes: int, scaled: Floats | None = None) -> Basis:
    """The leading modes of a part.

    ``scaled`` may give its values in other units. Those decide which variation is the largest, but
    the result is always in the units of ``estimate``.
    """
    if scaled is None:
        scaled = estimate.values
    basis = _find_basis_once(estimate, n_modes, scaled, truncation=0.0)
    if estimate.noise.any() and basis.leftover.n_dropped:
        # What the modes miss acts like more noise at every point, so that the points with many
        # mocks deserve less of a lead. Now that we know its size, we start again.
        basis = _find_basis_once(estimate, n_modes, scaled, basis.leftover.best_variance())
    return basis


def _find_basis_once(
    estimate: PartEstimate, n_modes: int, scaled: Floats, truncation: float
) -> Basis:
    values = estimate.values
    n_points, size = values.shape
    # The covariance between points of the noise in a typical entry.
    noise = estimate.noise_covariance(estimate.noise.sum(axis=1) / max(size, 1))
    averaging, signal_filter = _noise_filters(estimate, noise + truncation * np.eye(n_points))

    # A pattern is a combination of the design points. Applied to the values, it gives a mode.
    filtered = signal_filter @ (scaled - averaging @ scaled)
    singular_vectors = np.linalg.svd(filtered, full_matrices=False)[0]
    patterns = singular_vectors.T[:n_modes] @ signal_filter
    # Each must sum to zero, so that it picks up none of the centre.
    patterns = [pattern - pattern.sum() * averaging for pattern in patterns]
    modes, noise_kept = _denoised_modes(estimate, n_modes, patterns, noise)

    plain_mean = values.mean(axis=0)
    weights = modes @ (values - plain_mean).T
    # The weighted average is the less noisy centre. But the weights are measured from the plain
    # mean, so along the modes the centre must be that.
    center = averaging @ values
    center = center + modes @ (plain_mean - center) @ modes
    weight_noise = estimate.noise_along(modes)
    basis = Basis(estimate.points, center, modes, weights, weight_noise, estimate.noise_correlation)
    if n_modes == size:
        return basis

    leftover = _find_leftover(estimate, basis)
    # The centre's own noise is an error too. As in a regression, each mode adds about as much
    # again, as far as its weights are signal and its noise survived the denoising.
    center_noise = float(averaging @ noise @ averaging)
    noise_share = weight_noise.mean(axis=1) / np.maximum(weights.var(axis=1), 1e-300)
    signal_share = 1 - np.minimum(1, noise_share)
    fit_noise = center_noise * (1 + float(signal_share @ noise_kept))
    return replace(basis, leftover=leftover, truncation=leftover.best_variance() + fit_noise)


def _noise_filters(estimate: PartEstimate, noise: Floats) -> tuple[Floats, Floats]:
    """The least noisy weights for an average over the points, and a matrix that keeps the signal.

    For exact values these are equal weights and the identity, as in the paper. For noisy values Y,
    plain singular vectors would mostly follow the noise. If the signal has the covariance K between
    points and the noise N, the most likely modes are the leading eigenvectors of
    Yᵀ[N⁻¹ − (N + K)⁻¹]Y. The matrix that we return is a root of that bracket, for a typical K.
    """
    n_points = len(estimate.points)
    if not estimate.noise.any():
        return np.full(n_points, 1 / n_points), np.eye(n_points)
    whitening = solve_triangular(np.linalg.cholesky(noise), np.eye(n_points), lower=True)
    precision_sums = whitening.T @ whitening.sum(axis=1)
    averaging = precision_sums / precision_sums.sum()

    signal = estimate.values.var(axis=0).mean() * typical_kernel(estimate.points)
    signal_to_noise, axes = np.linalg.eigh(whitening @ signal @ whitening.T)
    signal_to_noise = np.maximum(signal_to_noise, 0)
    gains = np.sqrt(signal_to_noise / (1 + signal_to_noise))
    return averaging, (gains[:, None] * axes.T) @ whitening


def _denoised_modes(
    estimate: PartEstimate, n_modes: int, patterns: list[Floats], noise: Floats
) -> tuple[Floats, Floats]:
    """Orthonormal modes from the patterns, and the share of each one's noise that it keeps."""
    columns = np.empty((estimate.values.shape[1], n_modes))
    noise_kept = np.zeros(n_modes)
    for i, pattern in enumerate(patterns):
        noisy_mode = pattern @ estimate.values
        variance = float(pattern @ noise @ pattern)
        columns[:, i] = denoise(noisy_mode, variance, estimate.shells)
        if variance > 0:
            # By Stein's estimate of the risk, all that denoising took away was noise.
            removed = float(np.mean((noisy_mode - columns[:, i]) ** 2))
            noise_kept[i] = max(0.0, 1 - removed / variance)
    modes = np.linalg.qr(columns)[0].T
    if n_modes == 0:
        return modes, noise_kept
    # LAPACK libraries differ in the sign of a mode, so we make its largest entry positive.
    largest_entries = modes[np.arange(n_modes), np.abs(modes).argmax(axis=1)]
    return modes * np.sign(largest_entries)[:, None], noise_kept


def _find_leftover(estimate: PartEstimate, basis: Basis) -> Leftover:
    n_points, size = estimate.values.shape
    # Differences between points do not depend on the centre. We rotate them so that their noise
    # is independent.
    differences = helmert(n_points)
    noise = estimate.noise_covariance(estimate.noise_outside(basis.modes))
    variances, axes = np.linalg.eigh(differences @ noise @ differences.T)
    unexplained = axes.T @ differences @ (estimate.values - basis.weights.T @ basis.modes)
    return Leftover(
        squares=(unexplained**2).sum(axis=1),
        noise=np.maximum(variances, 0),
        n_dropped=size - len(basis.modes),
    )
