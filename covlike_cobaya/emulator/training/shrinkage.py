"""Take the sampling noise out of a vector, as far as the simulations justify it.

Schneider et al. 2008 (Eq. B3) suggest expanding φ in a few smooth functions, and dropping the rest.
We drop none outright. We sort cosines over the bins into *shells* of rising frequency, and shrink
the vector's piece in each shell by the James–Stein rule. That changes next to nothing where the
signal outweighs the noise, whether the signal is smooth or not.
"""

from itertools import pairwise

import numpy as np

from covlike_cobaya.stats.arrays import Floats

#: The first shell holds the frequencies 0 to 2, the second 3 to 5, and the third 6 to 9.
_SHELL_EDGES = (0, 3, 6, 10)


def cosine_shells(positions: Floats) -> tuple[Floats, ...]:
    """The shells, smoothest first, each as orthonormal columns of shape (size, n_functions).

    ``positions`` places each entry of the vector in (0, 1). Its shape is (size, 1) for a vector
    over the bins, and (size, 2) for one over pairs of bins. The shells never span more than half
    of all directions, so a short vector has fewer of them, or none.
    """
    size, n_axes = positions.shape
    frequencies = np.array(list(np.ndindex((_SHELL_EDGES[-1],) * n_axes)))
    total_frequency = frequencies.sum(axis=1)
    shells: list[Floats] = []
    spanned = np.empty((size, 0))
    for low, high in pairwise(_SHELL_EDGES):
        in_shell = frequencies[(total_frequency >= low) & (total_frequency < high)]
        if spanned.shape[1] + len(in_shell) > size // 2:
            break
        waves = np.cos(np.pi * positions[:, None, :] * in_shell).prod(axis=2)
        # QR makes the new waves orthogonal to each other, and to the earlier shells.
        spanned = np.linalg.qr(np.hstack([spanned, waves]))[0]
        shells.append(spanned[:, -len(in_shell) :])
    return tuple(shells)


def denoise(vector: Floats, noise: float, shells: tuple[Floats, ...]) -> Floats:
    """Keep the smoothest shell, and shrink each other one and the remainder separately.

    ``noise`` is the variance of each entry of ``vector``.
    """
    if not shells:
        return vector
    pieces = [shell @ (shell.T @ vector) for shell in shells]
    denoised = pieces[0]
    for piece, shell in zip(pieces[1:], shells[1:], strict=True):
        denoised = denoised + _james_stein(piece, noise, shell.shape[1])
    remainder = vector - np.sum(pieces, axis=0)
    n_remaining = len(vector) - sum(shell.shape[1] for shell in shells)
    return denoised + _james_stein(remainder, noise, n_remaining)


def _james_stein(vector: Floats, noise: float, n_directions: int) -> Floats:
    """Shrink a vector toward zero by the share of its squared length that noise explains."""
    squared_length = max(float(vector @ vector), 1e-300)
    noise_share = max(n_directions - 2, 0) * noise / squared_length
    return vector * max(0.0, 1 - noise_share)
