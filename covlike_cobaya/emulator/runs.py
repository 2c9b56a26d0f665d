"""The simulations, reduced to their sufficient statistics at each design point (Eq. C2)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from covlike_cobaya.stats.arrays import Floats


@dataclass(frozen=True, eq=False)
class Runs:
    """What training needs of the simulations."""

    #: (n_points, n_data).
    means: Floats
    #: Sample variances (n_points, n_data) or sample covariances (n_points, n_data, n_data).
    covariances: Floats
    #: The realisations at each point; infinite for exact moments.
    n_sims: Floats
    #: (n_points, n_points): the correlation between points of realisations with the same index.
    pairing: Floats

    @classmethod
    def from_realizations(cls, tables: Sequence[Floats], diagonal: bool) -> "Runs":
        """From one (n_sims, n_data) table a point."""
        means = np.array([table.mean(axis=0) for table in tables])
        # Subtracting a row first makes the residuals of a constant band exactly zero.
        residuals = [table - table[0] - (table - table[0]).mean(axis=0) for table in tables]
        covariances = [
            ((r * r).sum(axis=0) if diagonal else r.T @ r) / max(len(r) - 1, 1) for r in residuals
        ]
        n_sims = np.array([len(table) for table in tables], dtype=float)
        return cls(means, np.array(covariances), n_sims, _pairing(residuals))

    @property
    def variances(self) -> Floats:
        """(n_points, n_data)."""
        covariances = self.covariances
        return covariances if covariances.ndim == 2 else covariances.diagonal(axis1=1, axis2=2)

    @property
    def exact(self) -> bool:
        return bool(np.isinf(self.n_sims).all())

    def noise_correlation(self, power: int) -> Floats:
        """The correlation between points of the noise in sample moments of this order.

        For Gaussian realisations correlated by r, means are correlated by r and covariances by
        r². Only the indices that both points have are shared.
        """
        if self.exact:
            return np.eye(len(self.n_sims))
        n = self.n_sims
        return self.pairing**power * np.sqrt(np.minimum.outer(n, n) / np.maximum.outer(n, n))

    def effective_n_sims(self) -> float:
        """How many independent realisations would give as good a pooled covariance."""
        root = np.sqrt(self.n_sims - 1)
        return float(root @ np.linalg.solve(self.noise_correlation(2), root)) + 1


def _pairing(residuals: Sequence[Floats]) -> Floats:
    """How far the points share their noise, as they do when simulations reuse their seeds.

    The correlation is averaged over the bands, and shrunk toward none by the share of it that
    chance explains (Schäfer & Strimmer 2005), so independent runs give about the identity.
    """
    n_points, n_data = len(residuals), residuals[0].shape[1]
    longest = max(map(len, residuals))
    lengths = np.array([len(r) for r in residuals], dtype=float)
    scores = np.zeros((n_points, longest, n_data))
    for score, r in zip(scores, residuals, strict=True):
        size = np.sqrt((r * r).sum(axis=0))
        score[: len(r)] = r / np.where(size > 0, size, 1)
    # Whitened, so that a strong mode common to the bands counts once, as it does in a χ².
    rows = scores.reshape(-1, n_data)
    if lengths.sum() - n_points >= 10 * n_data:
        values, vectors = np.linalg.eigh(rows.T @ rows)
        useful = values > 1e-10 * values[-1]
        scores = scores @ (vectors[:, useful] / np.sqrt(np.abs(values[useful]) + 1e-300))
    rows, flat = scores.reshape(n_points * longest, -1), scores.reshape(n_points, -1)
    flat = flat / np.maximum(np.linalg.norm(flat, axis=1, keepdims=True), 1e-300)
    shared = np.minimum.outer(lengths, lengths)
    found = flat @ flat.T * np.sqrt(np.maximum.outer(lengths, lengths) / shared)
    # Correlated bands repeat each other, and so count as fewer.
    bands = rows.T @ rows
    n_bands = np.trace(bands) ** 2 / max((bands**2).sum(), 1e-300)
    off = ~np.eye(n_points, dtype=bool)
    chance = (1 / (max(n_bands, 1) * np.maximum(shared - 1, 1)))[off].sum()
    trust = max(0.0, 1 - chance / max((found[off] ** 2).sum(), 1e-300))
    # Identical noise would make the matrix singular, and the sum of estimates from unequal
    # numbers of realisations need not be positive definite.
    found = np.where(off, found, 0)
    trust = min(trust, 0.98 / max(-np.linalg.eigvalsh(found)[0], 1e-300))
    return np.eye(n_points) + trust * found
