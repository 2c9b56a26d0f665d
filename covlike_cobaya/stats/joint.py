"""Several linearised data sets, other constraints and the priors, joined into one posterior.

Under one data set's form the posterior is an exact mixture (linear.py) once all the rest is
Gaussian. The other data sets are given the Gaussian of their own variance. Each prior is given
the one that leaves the posterior's mean and variance unchanged (expectation propagation; Minka
2001), which is exact for Gaussian and for wide flat priors, and close where a bound cuts in.

δ is the parameters' shift from the best fit. A Gaussian in δ is written as
exp(pull·δ − δᵀ curvature δ/2), so that multiplying two Gaussians adds their pulls and curvatures.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import stats

from covlike_cobaya.stats.arrays import Floats, Mask
from covlike_cobaya.stats.form_families import Form
from covlike_cobaya.stats.least_squares import LeastSquares
from covlike_cobaya.stats.linear import Noise, unit_basis

#: A data set measures a combination of parameters if it gives this much of the precision.
LEAST_SHARE = 0.25
#: If data set less than this part of a variance, their covariance hardly matters to it.
_FAIR_PART = 0.1
#: The priors' Gaussians are updated in turn, at most so often, until they change by less than this.
_MOST_SWEEPS, _SMALL_CHANGE = 50, 1e-4
#: A prior that gives less than this part of its parameter's precision counts as flat.
_LEAST_PRIOR_SHARE = 1e-7
#: A bound leaves at least this share of a variance. With less, the curvature could not be inverted.
_LEAST_VARIANCE = 1e-10
#: A data set does not feel a combination if its part in the precision is below this, squared.
_LEAST_FELT = 1e-7
#: The Gauss-Legendre rule on (−1, 1) that integrates over a prior.
_NODES, _NODE_WEIGHTS = np.polynomial.legendre.leggauss(96)


@dataclass(frozen=True, eq=False)
class LinearData:
    """A data set near the best fit, where its whitened residual is ``white`` − ``slopes`` δ."""

    form: Form
    noise: Noise
    white: Floats
    slopes: Floats

    @cached_property
    def weights(self) -> Floats:
        """The inverse variances of the Gaussian that has the form's slope here."""
        return self.noise.weights(self.form, self.white)

    @property
    def rows(self) -> Floats:
        """With `pull`, that Gaussian's logarithm is pull·δ − |rows δ|²/2."""
        return self.slopes * np.sqrt(self.weights)[:, None]

    @property
    def pull(self) -> Floats:
        """The slope of ln L by δ."""
        return (self.weights * self.white) @ self.slopes


@dataclass(frozen=True, eq=False)
class Cut:
    """A flat prior on a combination of the first parameters: low < ``normal``·θ < high."""

    normal: Floats
    low: float
    high: float

    def room(self, point: Floats) -> float:
        """How far the combination is from the nearer end at a point; negative outside."""
        value = float(self.normal @ point[: len(self.normal)])
        return min(value - self.low, self.high - value)

    def moved(self, shift: Floats) -> "Cut":
        """The same cut, for parameters that have all been moved by ``shift``."""
        offset = float(self.normal @ shift)
        return Cut(self.normal, self.low + offset, self.high + offset)


@dataclass(frozen=True, eq=False)
class JointPosterior:
    """The posterior's standard deviations, and its covariance as ``root`` ``root``ᵀ."""

    sigma: Floats
    root: Floats
    #: How many parameters each data set fits, tr(F C): fractional where the fit is shared.
    shares: Floats
    #: The part of each parameter's variance that priors, cuts and other constraints set.
    from_priors: Floats


@dataclass(frozen=True, eq=False)
class JointFit:
    """Everything about the best fit ``point``.

    Constraints that are not data sets add pull·δ − |rows δ|²/2 to the log-posterior. A prior is a
    frozen SciPy distribution, or None for a flat one with no bounds. ``varying_rows`` add to
    ``rows`` what the data tell through covariances that depend on the parameters.
    """

    point: Floats
    priors: Sequence[Any]
    data: Sequence[LinearData]
    rows: Floats
    pull: Floats
    varying_rows: Floats
    cuts: Sequence[Cut] = ()

    @property
    def rows_of_data(self) -> Floats:
        """The rows of all the data sets together."""
        return np.vstack([self.varying_rows, *(part.rows for part in self.data)])

    def posterior(self, index: int, chosen: LinearData | None = None) -> JointPosterior:
        """The posterior, with ``chosen`` (the same data under another form) in place ``index``."""
        data = list(self.data)
        if chosen is not None:
            data[index] = chosen
        # Until the last lines, every curvature and pull is in this basis.
        basis = self._unit_basis(data)
        of_data = [_Gaussian.of(part.rows, part.pull, basis) for part in data]
        constraints = _Gaussian.of(np.vstack([self.rows, self.varying_rows]), self.pull, basis)
        directions = self._directions
        priors = _GaussianPriors(self._all_priors, directions @ self.point, directions @ basis)

        def join(parts: list[_Gaussian]) -> tuple[Floats, Floats]:
            """The posterior's covariance, and each data set's share of the parameters."""
            covariance = priors.match(sum(parts, constraints))
            return covariance, np.array([(part.curvature * covariance).sum() for part in parts])

        # A Student form's posterior is wider than its peak suggests, by an amount that depends on
        # its share of the parameters. So a first pass finds the shares, and a second uses them.
        _, shares = join(of_data)
        widened = [
            gaussian.to_the_power(part.form.precision_over_curvature(share))
            for gaussian, part, share in zip(of_data, data, shares, strict=True)
        ]
        covariance, shares = join(widened)

        # The one data set keeps its exact form, and all the rest acts as its Gaussian prior.
        own = data[index]
        del widened[index]
        rest = sum(widened, constraints + priors.gaussian())
        mixture = own.noise.mixture(
            own.form, own.white[:, None], own.slopes @ basis, rest.curvature, rest.pull
        )

        variances, axes = np.linalg.eigh(covariance)
        root = basis @ axes * np.sqrt(variances.clip(min=0))
        prior_rows = np.sqrt(priors.precisions)[:, None] * directions
        from_priors = _share_of_variance(np.vstack([self.rows, prior_rows]), root)
        return JointPosterior(mixture.sigma(basis), root, shares, from_priors)

    def constrained(self, index: int) -> Floats:
        """The combinations, one a column, that one data set measures best.

        There are as many as it fits. A combination that priors, other data or other constraints
        measure too counts only by this data set's share. They are plain parameters if it fits all
        that it depends on.
        """
        slopes = self.data[index].rows
        plain_parameters = np.eye(len(self.point))
        used = slopes.any(axis=0)
        flat = used & np.array([prior is None for prior in self.priors], dtype=bool)
        if (used == flat).all():
            return plain_parameters[:, flat]
        # In this basis, and with the flat parameters left free, a singular value is the error bar
        # from all the rest over that from these data.
        others = [part for i, part in enumerate(self.data) if i != index]
        basis, _ = unit_basis(self._all_rows(others)[:, ~flat])
        scaled = LeastSquares(slopes[:, flat]).residual(slopes[:, ~flat] @ basis)
        _, ratios, axes = np.linalg.svd(scaled, full_matrices=False)
        shares = ratios**2 / (1 + ratios**2)
        count = self._whole_number(shares, self.data[index].form.n_params, int(flat.sum()))
        if count == (used & ~flat).sum():
            return plain_parameters[:, used]
        combinations = plain_parameters[:, ~flat] @ basis @ axes[:count].T
        return np.hstack([combinations, plain_parameters[:, flat]])

    @property
    def is_measured(self) -> Mask:
        """For each parameter, whether the data sets set a fair part of its variance.

        Each prior counts as a Gaussian of its width, even where a bound cuts in.
        """
        return _share_of_variance(self.rows_of_data, self._unit_basis(self.data)) >= _FAIR_PART

    def shares(self, index: int) -> tuple[Floats, Floats]:
        """Independent combinations, one a column, and one data set's part in each one's precision.

        Each prior counts as a Gaussian of its width. What the data set does not feel is left out.
        """
        basis = self._unit_basis(self.data)
        _, root_shares, axes = np.linalg.svd(self.data[index].rows @ basis, full_matrices=False)
        felt = root_shares > _LEAST_FELT
        return basis @ axes[felt].T, root_shares[felt].clip(max=1) ** 2

    def _whole_number(self, shares: Floats, n_params: int | None, n_flat: int) -> int:
        """The sum of a data set's shares, rounded. ``n_params`` is what its form was told."""
        # The shares depend a little on n_params. Near a half, advice to change it would never end.
        if n_params and abs(n_params - n_flat - shares.sum()) < 0.75:
            count = n_params - n_flat
        else:
            count = round(shares.sum())
        # Data sets that share a parameter equally must not all leave it to the others.
        if shares[0] >= LEAST_SHARE / len(self.data):
            return max(count, 1)
        return max(count, 0)

    def _unit_basis(self, data: Sequence[LinearData]) -> Floats:
        """Parameters in which these data, the other constraints and the priors have curvature 1."""
        basis, _ = unit_basis(np.vstack([self.varying_rows, self._all_rows(data)]))
        return basis

    def _all_rows(self, data: Sequence[LinearData]) -> Floats:
        prior_rows = self._directions / prior_scales(self._all_priors)[:, None]
        return np.vstack([*(part.rows for part in data), self.rows, prior_rows])

    @cached_property
    def _all_priors(self) -> list[Any]:
        """The parameters' priors, then one for each cut."""
        return [*self.priors, *(stats.uniform(cut.low, cut.high - cut.low) for cut in self.cuts)]

    @cached_property
    def _directions(self) -> Floats:
        """The combination of the parameters that each of those priors is on, one a row."""
        size = len(self.point)
        normals = [np.pad(cut.normal, (0, size - len(cut.normal))) for cut in self.cuts]
        return np.vstack([np.eye(size), *normals])


def _share_of_variance(rows: Floats, root: Floats) -> Floats:
    """The part of each variance in C = root rootᵀ that the curvature F = rowsᵀ rows sets.

    It is the diagonal of C F C over that of C. The parts of all curvatures add up to 1.
    """
    return ((rows @ root @ root.T) ** 2).sum(axis=0) / (root**2).sum(axis=1)


@dataclass(frozen=True, eq=False)
class _Gaussian:
    """exp(pull·δ − δᵀ curvature δ/2). Adding two of them adds their logarithms."""

    curvature: Floats
    pull: Floats

    @classmethod
    def of(cls, rows: Floats, pull: Floats, basis: Floats) -> "_Gaussian":
        """exp(pull·δ − |rows δ|²/2), in another basis."""
        rows = rows @ basis
        return cls(rows.T @ rows, pull @ basis)

    def __add__(self, other: "_Gaussian") -> "_Gaussian":
        return _Gaussian(self.curvature + other.curvature, self.pull + other.pull)

    def to_the_power(self, power: float) -> "_Gaussian":
        return _Gaussian(power * self.curvature, power * self.pull)


class _GaussianPriors:
    """For each prior, the Gaussian that stands in for it. `match` improves them.

    ``point`` has the value of what each prior is on, and ``basis`` one row for each.
    """

    def __init__(self, priors: Sequence[Any], point: Floats, basis: Floats) -> None:
        self._priors = priors
        self._point = point
        self._basis = basis
        #: These two are in the plain parameters, and not in the basis.
        self.precisions = prior_scales(priors) ** -2.0
        self.pulls = np.zeros(len(priors))

    def gaussian(self) -> _Gaussian:
        """All of them together, in the basis."""
        basis = self._basis
        return _Gaussian((basis.T * self.precisions) @ basis, self.pulls @ basis)

    def match(self, likelihood: _Gaussian) -> Floats:
        """Fit them to the priors under this likelihood, and return the posterior's covariance."""
        with_a_prior = [i for i, prior in enumerate(self._priors) if prior is not None]
        for _ in range(_MOST_SWEEPS):
            changes = [self._update(i, likelihood) for i in with_a_prior]
            if max(changes, default=0.0) < _SMALL_CHANGE:
                break
        return np.linalg.inv((likelihood + self.gaussian()).curvature)

    def _update(self, i: int, likelihood: _Gaussian) -> float:
        """Choose one parameter's Gaussian anew; return how much its mean or variance changed."""
        posterior = likelihood + self.gaussian()
        covariances = np.linalg.solve(posterior.curvature, self._basis[i])
        variance = self._basis[i] @ covariances
        mean = covariances @ posterior.pull

        # Take this parameter's Gaussian out, and put its true prior in.
        other_precision = max(1 / variance - self.precisions[i], 0)
        other_pull = mean / variance - self.pulls[i]
        true_mean, true_variance = _moments(
            self._priors[i], self._point[i], other_precision, other_pull
        )

        # The new Gaussian is the one that gives the same mean and variance.
        true_variance = max(true_variance, _LEAST_VARIANCE * self._basis[i] @ self._basis[i])
        precision = 1 / true_variance - other_precision
        if precision * true_variance <= _LEAST_PRIOR_SHARE:  # It may even be negative.
            precision = 0.0
        total_precision = other_precision + precision
        self.precisions[i] = precision
        self.pulls[i] = true_mean * total_precision - other_pull
        return max(abs(true_mean - mean) / np.sqrt(variance), abs(variance * total_precision - 1))


def prior_scales(priors: Sequence[Any]) -> Floats:
    """Half of each prior's central 68 % range, which unlike σ always exists; inf for None."""
    return np.array([np.inf if prior is None else _half_range(prior) for prior in priors])


def _half_range(prior: Any) -> float:
    lower, upper = prior.ppf([0.158655, 0.841345])
    return (upper - lower) / 2


def _moments(prior: Any, centre: float, precision: float, pull: float) -> tuple[float, float]:
    """The mean and variance of δ under prior(centre + δ) exp(pull δ − precision δ²/2)."""
    # The mass lies near δ = 0, or else where a Gaussian prior of this width would put it.
    prior_precision, support = _half_range(prior) ** -2, np.array(prior.support()) - centre
    width = max(precision, prior_precision) ** -0.5
    peak = (pull + prior_precision * (prior.ppf(0.5) - centre)) / (precision + prior_precision)
    lower, upper = np.clip(support, min(peak, 0) - 40 * width, max(peak, 0) + 40 * width)
    # A bound can squeeze the mass into a sliver. We close in until a third of the nodes hold some.
    for _ in range(4):
        delta = lower + (upper - lower) * (_NODES + 1) / 2
        log_density = prior.logpdf(centre + delta) + delta * (pull - precision * delta / 2)
        with_mass = np.flatnonzero(log_density >= log_density.max() - 30)
        if len(with_mass) > len(delta) / 3:
            break
        # The new bounds are the nodes just outside those with mass.
        padded = np.concatenate([[lower], delta, [upper]])
        lower, upper = padded[with_mass[0]], padded[with_mass[-1] + 2]
    weights = _NODE_WEIGHTS * np.exp(log_density - log_density.max())
    mean = np.average(delta, weights=weights)
    return float(mean), float(np.average((delta - mean) ** 2, weights=weights))
