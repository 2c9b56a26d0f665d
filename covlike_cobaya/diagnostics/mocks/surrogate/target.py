"""One mock's posterior on the surrogate, for many points at once.

An *amplitude* is a parameter in which the predictions are linear, or the amount of a template. The
sampler does not move those. For each of its positions we solve for them, draw them about that
solution, and divide the posterior by the density of the draw. On average that ratio is the
posterior with the amplitudes integrated out, which is all that a sampler needs (Andrieu & Roberts
2009). It is exact for every form and prior.
"""

from collections.abc import Callable

import numpy as np

from covlike_cobaya.diagnostics.mocks.posterior import Prior
from covlike_cobaya.diagnostics.mocks.surrogate.part import Part
from covlike_cobaya.stats.arrays import Floats, Mask

#: The amplitudes are drawn from a Student distribution with so many degrees of freedom.
_DOF = 15
#: So many points are evaluated at a time. The templates of all of them would fill the memory.
_BATCH = 4000


class MockTarget:
    """A `Target` that has one of the ``parts`` for each likelihood with mocks.

    ``log_rest`` gives the priors and the other likelihoods at points (n, d). The amplitudes are
    the linear parameters' offsets from the ``centre``, and then each part's templates.
    """

    def __init__(
        self,
        parts: list[Part],
        log_rest: Callable[[Floats], Floats],
        centre: Floats,
        prior: Prior,
        is_linear: Mask,
    ) -> None:
        self._parts, self._log_rest = parts, log_rest
        self._centre, self._is_linear, self._n_linear = centre, is_linear, int(is_linear.sum())
        #: The lowest and the highest position that the priors allow.
        self.lower, self.upper = prior.lower[~is_linear], prior.upper[~is_linear]
        widths = prior.widths[is_linear]
        #: For each part, the places of its own amplitudes among all.
        self._places = []
        for part in parts:
            of_linear = np.searchsorted(np.flatnonzero(is_linear), part.linear)
            self._places.append(np.append(of_linear, len(widths) + np.arange(len(part.widths))))
            widths = np.append(widths, part.widths)
        # For the draws, each amplitude's prior counts as a Gaussian, which may be infinitely wide.
        self._precisions, self._prior_means = widths**-2.0, np.zeros(len(widths))
        self._prior_means[: self._n_linear] = (prior.means - centre)[is_linear]

    def __call__(self, positions: Floats, rng: np.random.Generator | None) -> tuple[Floats, Floats]:
        """With no ``rng``, the amplitudes are at their best, and are not integrated out."""
        starts = range(0, len(positions), _BATCH)
        batches = [self._evaluate(positions[start : start + _BATCH], rng) for start in starts]
        logs, points = map(np.concatenate, zip(*batches, strict=True))
        return np.where(np.isnan(logs), -np.inf, logs), points

    def _evaluate(
        self, positions: Floats, rng: np.random.Generator | None
    ) -> tuple[Floats, Floats]:
        points = np.tile(self._centre, (len(positions), 1))
        points[:, ~self._is_linear] = positions
        if not len(self._precisions):
            logs = self._log_rest(points)
            for part in self._parts:
                logs += part.log_like(points, part.vectors(points)[:, 0], logs > -np.inf)
            return logs, points

        vectors = [part.vectors(points) for part in self._parts]
        amplitudes, log_density = self._amplitudes(vectors, rng)
        points[:, self._is_linear] += amplitudes[:, : self._n_linear]
        of_templates = slice(self._n_linear, None)
        log_priors = -(amplitudes**2)[:, of_templates] @ self._precisions[of_templates] / 2
        logs = self._log_rest(points) + log_priors - log_density
        for part, places, own in zip(self._parts, self._places, vectors, strict=True):
            residuals = own[:, 0] - np.einsum("nk,nkr->nr", amplitudes[:, places], own[:, 1:])
            logs += part.log_like(points, residuals, logs > -np.inf)
        return logs, points

    def _amplitudes(
        self, vectors: list[Floats], rng: np.random.Generator | None
    ) -> tuple[Floats, Floats]:
        """The amplitudes at each position, and the log-density of their draw less a constant."""
        products: list[Floats] = [np.nan_to_num(own @ own.transpose(0, 2, 1)) for own in vectors]
        # A Student form weighs the data by their χ². We guess that, solve, and then know it.
        weights = [part.weight(np.array([part.form.n_data])) for part in self._parts]
        best, curvature = self._solve(products, weights)
        if any(part.form.width_follows_chi2 for part in self._parts):
            weights = [
                part.weight(_chi2(own, best[:, places]))
                for part, places, own in zip(self._parts, self._places, products, strict=True)
            ]
            best, curvature = self._solve(products, weights)
        n_points, n_amplitudes = best.shape
        if rng is None:
            return best, np.zeros(n_points)
        draws = rng.standard_normal(best.shape) / np.sqrt(rng.chisquare(_DOF, (n_points, 1)) / _DOF)
        # A Student form is wider than its peak suggests.
        share = min(part.form.precision_over_curvature(n_amplitudes) for part in self._parts)
        root = np.linalg.cholesky(share * curvature)
        offsets = np.linalg.solve(root.transpose(0, 2, 1), draws[..., None])[..., 0]
        log_heights = np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
        log_falls = (_DOF + n_amplitudes) / 2 * np.log1p((draws**2).sum(axis=1) / _DOF)
        return best + offsets, log_heights - log_falls

    def _solve(self, products: list[Floats], weights: list[Floats]) -> tuple[Floats, Floats]:
        """The best amplitudes at each position, and the inverse of their covariance."""
        n_points, n_amplitudes = len(products[0]), len(self._precisions)
        curvature = np.tile(np.diag(self._precisions), (n_points, 1, 1))
        pulls = np.tile(self._precisions * self._prior_means, (n_points, 1))
        for places, own, weight in zip(self._places, products, weights, strict=True):
            curvature[:, places[:, None], places] += weight[:, None, None] * own[:, 1:, 1:]
            pulls[:, places] += weight[:, None] * own[:, 0, 1:]
        # Rounding must not make it singular. This changes only where we draw, and not the result.
        diagonal = np.arange(n_amplitudes)
        curvature[:, diagonal, diagonal] = curvature[:, diagonal, diagonal] * (1 + 1e-12) + 1e-300
        return np.linalg.solve(curvature, pulls[..., None])[..., 0], curvature


def _chi2(products: Floats, amplitudes: Floats) -> Floats:
    """|residual − amplitudes · slopes|², from the products of those vectors with each other."""
    factors = np.column_stack([np.ones(len(amplitudes)), -amplitudes])
    return np.einsum("ni,nij,nj->n", factors, products, factors).clip(min=0)
