"""Take sampling noise out of vectors over the bands, as far as the simulations justify it.

Schneider et al. 2008 (Eq. B3) suggest expanding φ in a few functions of the bands. Here no
function is dropped outright: each group of them is shrunk by the James–Stein rule, which changes
next to nothing where the signal outweighs the noise, smooth or not.
"""

from itertools import pairwise

import numpy as np

from covlike_cobaya.stats.arrays import Floats

#: Cosines over the bands are grouped by their frequency, between these edges.
_SHELLS = (0, 3, 6, 10)


def _shrink(vector: Floats, noise: float, dof: int) -> Floats:
    """A vector of ``dof`` free entries with the variance ``noise``, shrunk toward zero."""
    return vector * max(0.0, 1 - max(dof - 2, 0) * noise / max(float(vector @ vector), 1e-300))


def smooth_shells(positions: Floats) -> tuple[Floats, ...]:
    """Orthonormal functions of ``positions`` (size, 1 or 2) in (0, 1), in ever rougher groups."""
    size, n_axes = positions.shape
    orders = np.array(list(np.ndindex((_SHELLS[-1],) * n_axes)))
    shells: list[Floats] = []
    span = np.empty((size, 0))
    for low, high in pairwise(_SHELLS):
        chosen = orders[(orders.sum(axis=1) >= low) & (orders.sum(axis=1) < high)]
        if span.shape[1] + len(chosen) > size // 2:
            break
        waves = np.cos(np.pi * positions[:, None, :] * chosen).prod(axis=2)
        span = np.linalg.qr(np.hstack([span, waves]))[0]
        shells.append(span[:, -len(chosen) :])
    return tuple(shells)


def denoise(vector: Floats, noise: float, shells: tuple[Floats, ...]) -> Floats:
    """Keep the smoothest shell; shrink each other one, and the rest, by its own share of noise."""
    if not shells:
        return vector
    parts: list[Floats] = [shell @ (shell.T @ vector) for shell in shells]
    parts.append(vector - np.sum(parts, axis=0))
    sizes = [shell.shape[1] for shell in shells]
    sizes.append(len(vector) - sum(sizes))
    return sum((_shrink(p, noise, n) for p, n in zip(parts[1:], sizes[1:], strict=True)), parts[0])
