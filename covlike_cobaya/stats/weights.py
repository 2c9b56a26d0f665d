"""One weight α for each of several correlated data sets (Ma & Berndsen 2014).

Weights turn the covariance's block (i, j) into S_ij / √(α_i α_j), so a small α means large errors.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import gammaln

from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_choice
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.definiteness import Bins, check_symmetric
from covlike_cobaya.stats.factor import CovarianceFactor, factorize
from covlike_cobaya.stats.form_families import GaussianForm
from covlike_cobaya.stats.forms import FORMS, make_form

WEIGHTED_FORMS = tuple(name for name, spec in FORMS.items() if spec.takes_weights)
#: A further value of the option ``form``: the form gaussian, on a calibrated covariance.
CALIBRATED_FORM = "calibrated"
#: Columns in a strip of the whitening matrix. Narrower ones skip more zeros but take more calls.
_STRIP_WIDTH = 256


@dataclass(frozen=True, eq=False)
class _Strip:
    """Some columns of the whitening matrix W, all of one set, less the zeros above and below.

    W is triangular, so all the strips together are little more than half the size of S.
    """

    set_number: int
    rows: slice
    columns: slice
    values: Floats


class WeightedLikelihood:
    """ln L of data − model with one weight a set, in two steps: `products`, then `log_like`.

    Parameters
    ----------
    covariance : array of shape (n_data, n_data)
        The joint covariance of all the sets, with no weights in it.
    sets : sequence of arrays of int
        Each set's rows of ``covariance``. Together they name every row once.
    form : {"gaussian", "hartlap", "t_distribution"}
        The rule that turns χ² into ln L.
    n_sims : int, optional
        The number of simulations behind the covariance.
    ignore_cross_covariance : bool
        Whether each set is a likelihood of its own, whose form has that set's size: the method of
        Hobson, Bridle & Lahav 2002.
    normalized : bool
        Whether to include the constant that makes L a density in the data.
    bins : sequence of length n_data, optional
        What error messages call the bins.
    """

    def __init__(
        self,
        covariance: ArrayLike,
        sets: Sequence[ArrayLike],
        *,
        form: str = "gaussian",
        n_sims: int | None = None,
        ignore_cross_covariance: bool = False,
        normalized: bool = False,
        bins: Bins | None = None,
    ) -> None:
        check_weighted_form(form)
        matrix = np.asarray(covariance, dtype=float)
        check_symmetric(matrix, "the covariance", bins)
        members = [np.ravel(rows) for rows in sets]
        self.sizes = tuple(len(rows) for rows in members)
        self._half_sizes = np.array(self.sizes) / 2
        self._separate = ignore_cross_covariance

        # From here on the bins stand set after set, and each set's bins are one span.
        self._order = _set_after_set(members, len(matrix))
        matrix = matrix[np.ix_(self._order, self._order)]
        edges = np.cumsum([0, *self.sizes]).tolist()
        spans = [slice(start, stop) for start, stop in pairwise(edges)]
        if ignore_cross_covariance:
            for span in spans:
                matrix[span, span.stop :] = 0
                matrix[span.stop :, span] = 0
        #: The largest correlation, in size, between bins of different sets.
        self.cross_correlation = _largest_cross_correlation(matrix, spans)

        form_sizes = self.sizes if ignore_cross_covariance else (len(matrix),)
        #: The joint form, or one for each set if the cross covariance is ignored.
        self.forms = tuple(make_form(form, n_data=size, n_sims=n_sims) for size in form_sizes)
        names = self._order if bins is None else [bins[row] for row in self._order]
        factor = factorize(matrix, bins=names)
        self.logdet = factor.logdet
        self._strips = _whitening_strips(factor, spans)
        #: The constant that makes L a density in the data. It does not depend on the weights.
        self.log_norm = sum(each.log_norm(0.0) for each in self.forms) - self.logdet / 2
        #: What ``normalized`` adds to ln L.
        self.offset = self.log_norm if normalized else 0.0

    def products(self, residual: ArrayLike) -> Floats:
        """All that ln L needs of a residual, whatever the weights.

        Parameters
        ----------
        residual : array of shape (n_data,)
            The data minus the model.

        Returns
        -------
        array of shape (n_sets, n_sets)
            Q_ij = r_iᵀ (S⁻¹)_ij r_j. Its sum is the plain χ².
        """
        vector = np.asarray(residual, dtype=float)
        if vector.shape != self._order.shape:
            raise InputError(f"the residual has the shape {vector.shape}, not {self._order.shape}.")
        n_sets = len(self.sizes)
        if not np.isfinite(vector).all():
            return np.full((n_sets, n_sets), math.nan)
        vector = vector[self._order]
        # Row i is the whitened residual that set i alone would give, with zeros in the others.
        white = np.zeros((n_sets, len(vector)))
        for strip in self._strips:
            white[strip.set_number, strip.rows] += strip.values @ vector[strip.columns]
        return white @ white.T

    def log_like(self, products: Floats, alpha: ArrayLike) -> float:
        """form(Σ √(α_i α_j) Q_ij) + Σ (n_i/2) ln α_i (Ma & Berndsen 2014, Eq. 21).

        Parameters
        ----------
        products : array of shape (n_sets, n_sets)
            From `products`.
        alpha : array of shape (n_sets,)
            The weights.

        Returns
        -------
        float
            −inf unless every weight is positive and finite.
        """
        weights = np.asarray(alpha, dtype=float)
        if weights.shape != self._half_sizes.shape:
            raise InputError(f"alpha has the shape {weights.shape}, not ({len(self.sizes)},).")
        if not all(0 < weight < math.inf for weight in weights.tolist()):
            return -math.inf
        if self._separate:
            chi2s = (weights * products.diagonal()).tolist()
        else:
            roots = np.sqrt(weights)
            chi2s = [float(roots @ products @ roots)]
        value = sum(form.log_like(chi2) for form, chi2 in zip(self.forms, chi2s, strict=True))
        return value + float(self._half_sizes @ np.log(weights)) + self.offset

    def marginal_log_like(self, products: Floats) -> float:
        """ln L with each weight integrated over the prior exp(−α) on (0, ∞).

        L = Π Γ(n_i/2 + 1) (1 + χ_i²/2f)^(−n_i/2 − 1) (Hobson, Bridle & Lahav 2002).

        Parameters
        ----------
        products : array of shape (n_sets, n_sets)
            From `products`.
        """
        powers = self._half_sizes + 1
        half_chi2 = products.diagonal() / self.marginal_factors() / 2
        return float(gammaln(powers).sum() - powers @ np.log1p(half_chi2)) + self.offset

    def marginal_factors(self) -> list[float]:
        """The factor f of each form, for `marginal_log_like`.

        Raises
        ------
        InputError
            If the weights have no integral in closed form.
        """
        factors = [form.factor for form in self.forms if isinstance(form, GaussianForm)]
        if not factors:
            raise InputError(
                "marginalize_alpha cannot integrate the weights out under the form "
                f"{self.forms[0].name}, as no formula for that exists. Use the form gaussian or "
                "hartlap, or remove marginalize_alpha and sample the weights."
            )
        if self.cross_correlation:
            raise InputError(
                "marginalize_alpha needs independent sets, but points of different sets have "
                f"correlations of up to {self.cross_correlation:.2g}. Remove it and sample the "
                "weights; or, if the sets are truly independent, add ignore_cross_covariance: true."
            )
        return factors


def check_weighted_form(form: object, allowed: Sequence[str] = WEIGHTED_FORMS) -> None:
    """Refuse a form that cannot take weights."""
    if isinstance(form, str) and form in FORMS and not FORMS[form].takes_weights:
        raise InputError(
            f"the form {form} cannot take weights: it is tuned to give the right error bars on "
            "parameters, and does not describe how the data scatter. The weights measure that "
            "scatter, so they would be biased or run off to infinity. Use one of "
            f"{', '.join(allowed)}."
        )
    as_choice(form, "form", allowed)


def _set_after_set(members: Sequence[np.ndarray], n_data: int) -> Indices:
    """The rows of all the sets in turn. Each set must have some, and each row be in one set."""
    if members and all(len(rows) for rows in members):
        order = np.concatenate(members)
        if np.array_equal(np.sort(order), np.arange(n_data)):
            return order.astype(np.intp)
    raise InputError(f"sets must name each of the {n_data} rows once, none empty.")


def _whitening_strips(factor: CovarianceFactor, spans: Sequence[slice]) -> list[_Strip]:
    """W, where WᵀW = S⁻¹, cut into strips."""
    strips = []
    for set_number, span in enumerate(spans):
        for start in range(span.start, span.stop, _STRIP_WIDTH):
            stop = min(start + _STRIP_WIDTH, span.stop)
            # Whitening these columns of the identity gives the same columns of W.
            columns = factor.whiten(np.eye(factor.size, stop - start, k=-start))
            nonzero = np.flatnonzero(columns.any(axis=1))
            rows = slice(int(nonzero[0]), int(nonzero[-1]) + 1)
            values = np.array(columns[rows], order="F")
            strips.append(_Strip(set_number, rows, slice(start, stop), values))
    return strips


def _largest_cross_correlation(matrix: Floats, spans: Sequence[slice]) -> float:
    variances = matrix.diagonal()
    sigma = np.sqrt(np.where(variances > 0, variances, 1))  # `factorize` refuses the others.
    largest = 0.0
    for span in spans:
        later = slice(span.stop, None)
        correlations = matrix[span, later] / sigma[span, None] / sigma[later]
        largest = max(largest, float(np.abs(correlations).max(initial=0)))
    return largest
