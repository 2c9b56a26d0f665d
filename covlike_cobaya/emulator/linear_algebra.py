"""Linear algebra on stacks of small matrices, where NumPy's own is missing or too slow.

The first axis of each argument runs over the stack. Log-densities leave out the constant
−(n/2) ln 2π.
"""

import numpy as np
from scipy.linalg import blas, lapack

from covlike_cobaya.stats.arrays import Floats


def log_densities(covariances: Floats, residuals: Floats) -> Floats:
    """The Gaussian −½ (rᵀC⁻¹r + ln|C|) for each covariance C and its residual r.

    It is −inf where C is not positive definite. ``covariances`` is overwritten.
    """
    white = np.empty(residuals.shape)
    diagonals = np.ones(residuals.shape)
    for i, covariance in enumerate(covariances):
        # Passing keywords would take as long as factorising a small matrix. The numbers mean
        # lower=1, clean=0, overwrite_a=1 for dpotrf, and incx=1, offx=0, lower=1 for dtrsv.
        lower, failed = lapack.dpotrf(covariance.T, 1, 0, 1)
        if failed:
            white[i] = np.inf
        else:
            white[i] = blas.dtrsv(lower, residuals[i], 1, 0, 1)
            diagonals[i] = lower.diagonal()
    return -np.einsum("ij,ij->i", white, white) / 2 - np.log(diagonals).sum(axis=1)


def low_rank_log_densities(variances: Floats, error_modes: Floats, residuals: Floats) -> Floats:
    """`log_densities` for C = diag(variances) + EᵀE, where E has only a few rows.

    ``error_modes`` is E, of shape (n_stack, n_modes, n_data). By Woodbury's identity the time is
    linear in n_data.
    """
    inverse_sigma = 1 / np.sqrt(variances)
    white = residuals * inverse_sigma
    white_modes = error_modes * inverse_sigma[:, None, :]
    # Fit the modes to the residual, with a unit Gaussian prior on the amplitude of each.
    curvature = white_modes @ white_modes.transpose(0, 2, 1)
    add_to_diagonals(curvature, 1)
    amplitudes = np.linalg.solve(curvature, white_modes @ white[:, :, None]).transpose(0, 2, 1)
    misfit = white - (amplitudes @ white_modes)[:, 0]
    # χ² is that fit's misfit plus its prior. The usual formula subtracts instead, and loses digits.
    from_data = (misfit * misfit + np.log(variances)).sum(axis=1)
    from_prior = (amplitudes * amplitudes).sum(axis=(1, 2))
    return -0.5 * (from_data + from_prior + np.linalg.slogdet(curvature)[1])


def add_to_diagonals(matrices: Floats, values: Floats | float) -> None:
    """Add to the diagonals of a C-contiguous stack, in place. ``values`` may be (n_stack, 1)."""
    n_stack, size, _ = matrices.shape
    # Along a flattened matrix, the diagonal entries lie size + 1 apart.
    matrices.reshape(n_stack, -1)[:, :: size + 1] += values


def invert_lower(matrices: Floats) -> Floats:
    """The inverse of a lower triangular matrix, or of each one in a stack."""
    inverses = np.empty_like(matrices)
    for i in np.ndindex(matrices.shape[:-2]):
        # The transpose is in Fortran's order, which spares LAPACK a copy.
        inverses[i] = lapack.dtrtri(matrices[i].T)[0].T
    return inverses
