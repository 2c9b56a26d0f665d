"""A covariance with one weight for each of several data sets (Ma & Berndsen 2014)."""

import math
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from covlike_cobaya.core.covariances.base import Covariance, Wording
from covlike_cobaya.core.covariances.calibrated import (
    HOW_TESTED,
    CalibratedCovariance,
    obtain_for_any_model,
)
from covlike_cobaya.core.covariances.sample import SampleCovariance
from covlike_cobaya.core.covariances.sets import split_bins
from covlike_cobaya.core.dataset import Dataset, Options
from covlike_cobaya.core.density import Density, add_covariances
from covlike_cobaya.core.prediction import Params, Predicted, RejectedPointError
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.options import as_flag, brief
from covlike_cobaya.stats import (
    Form,
    GaussianForm,
    ResidualLikelihood,
    WeightedLikelihood,
    make_form,
)
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.forms import usable_forms
from covlike_cobaya.stats.weights import CALIBRATED_FORM

if TYPE_CHECKING:
    from covlike_cobaya.core.likelihood import Likelihood

#: Below this, weights on a calibrated covariance shrink the error bars by over 8 %.
_LEAST_CHI2_PER_BIN = 0.85
_UNWEIGHTED_TERMS = "templates, a known_covariance or an emulator's error"


@dataclass(frozen=True, eq=False)
class WeightedCovariance(Covariance):
    """The sample covariance or a calibrated one, with its block (i, j) divided by √(α_i α_j).

    The weights α scale nothing else: no known covariance, and no template's prior.

    Attributes
    ----------
    sets : mapping from str to array of int
        Each data set's name, and its positions among the fitted bins.
    weights : tuple of str
        The names of the weights, one a set; none if they are integrated out.
    ignore_cross_covariance : bool
        Whether to treat each set as a likelihood of its own.
    calibrated : CalibratedCovariance or None
        For ``form: calibrated``, what takes the place of the sample covariance.
    """

    sets: Mapping[str, Indices]
    weights: tuple[str, ...]
    ignore_cross_covariance: bool = False
    calibrated: CalibratedCovariance | None = None

    has_weights = True

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.weights

    @property
    def owners(self) -> Indices:
        """For each fitted bin, the number of its set."""
        owners = np.empty(sum(map(len, self.sets.values())), dtype=np.intp)
        for number, bins in enumerate(self.sets.values()):
            owners[bins] = number
        return owners

    @property
    def arrays(self) -> dict[str, Floats]:
        return {"datasets": self.owners + 1.0, **self.unweighted().arrays}

    @property
    def calibration(self) -> CalibratedCovariance | None:
        return self.calibrated

    def recalibrated(self, simulations: ArrayLike, groups: ArrayLike | None = None) -> Covariance:
        if self.calibrated is None:
            return self
        return replace(self, calibrated=self.calibrated.recalibrated(simulations, groups))

    def unweighted(self) -> Covariance:
        return self.calibrated or SampleCovariance()

    def adapts(self, sampled: Iterable[str]) -> bool:
        return not self.weights or bool(set(self.weights) & set(sampled))

    def form_in_theory(self, like: "Likelihood", sampled: Collection[str]) -> Form | None:
        if self.calibrated:
            return None
        n_data = len(like.dataset.data)
        if self.ignore_cross_covariance:
            n_data = max(map(len, self.sets.values()))
        forms = usable_forms(n_data=n_data, n_sims=like.dataset.n_sims, n_params=1)
        # Free weights bring χ² down to the number of bins, much as Hartlap's factor does.
        if self.adapts(sampled) and "hartlap" in forms:
            return forms["hartlap"]
        return forms[like.form]

    def wording(self, like: "Likelihood") -> Wording:
        on_chi2 = (
            "chi2 is computed with the weights at their best fit. They absorb a poor fit, so "
            "look at them instead: a weight far from 1 marks a set whose errors or model are off. "
            "The error bars keep the weights fixed too; a chain's are wider, by up to 25% for "
            "sets of a dozen points."
        )
        if self.calibrated:
            on_coverage = f"{HOW_TESTED} Free weights were given their mean over the simulations."
            return Wording("weighted", "HyperparameterMatrix", (on_chi2, on_coverage))
        on_coverage = (
            "Coverage is from theory, in which free weights widen the error bars about as much as "
            "Hartlap's factor does."
        )
        remedy = (
            ". Weights cannot allow for the scatter that a noisy covariance gives a best fit. Use "
            "form: calibrated if you have the simulations themselves. Otherwise use more "
            "simulations or fewer bins, or MatchingPrior with no weights."
        )
        return Wording("weighted", "HyperparameterMatrix", (on_chi2, on_coverage), remedy)

    def density(self, like: "Likelihood") -> Density:
        if like.templates or like.known_covariance is not None or like.prediction.uncertain:
            return _WeightedWithTerms(like, self)
        density = WeightedDensity(like, self)
        if not self.weights:
            density.weighted.marginal_factors()  # refuses weights that cannot be integrated out
        return density


class WeightedDensity(Density):
    """ln L with weights. ``weighted`` is its `stats.WeightedLikelihood`.

    ``core`` has every weight at 1. If each set has a form of its own, ``form`` is the first set's.
    """

    _makes_core_at_once = False  # a chain needs only ``weighted``

    def __init__(self, like: "Likelihood", part: WeightedCovariance) -> None:
        self._weights, self._owners = part.weights, part.owners
        self.warnings = _similar_names(part.sets)
        matrix, n_sims = np.asarray(like.dataset.covariance), like.dataset.n_sims
        if part.calibrated:
            self.warnings += part.calibrated.check_against(like) + _shrinking(part.calibrated)
            matrix, n_sims = part.calibrated.result.covariance, None
        self.weighted = WeightedLikelihood(
            matrix,
            list(part.sets.values()),
            form=like.form,
            n_sims=n_sims,
            ignore_cross_covariance=part.ignore_cross_covariance,
            normalized=like.normalized,
            bins=like.dataset.bins,
        )
        if part.ignore_cross_covariance:
            matrix = np.where(self._owners[:, None] == self._owners, matrix, 0.0)
        self._unweighted = matrix
        super().__init__(like, self._joint_form(), self._with_own_factors(matrix))
        self.form = self.weighted.forms[0]

    def matrix(self, params: Params | None = None) -> Floats:
        if params is None or not self._weights:
            return self._unweighted
        roots = self._roots(params)
        return self._unweighted / np.outer(roots, roots)

    def reduce(self, residual: Floats) -> Floats:
        """The products of the sets' residuals: a matrix, which passes through unchanged."""
        return residual if residual.ndim == 2 else self.weighted.products(residual)

    def log_like(
        self, residual: Floats, predicted: Predicted, params: Params, derived: Any = None
    ) -> float:
        if not self._weights:
            return self.weighted.marginal_log_like(self.reduce(residual))
        return self.weighted.log_like(self.reduce(residual), self._alpha(params))

    def chi2(self, residual: Floats, predicted: Predicted, params: Params) -> float:
        return float(self.reduce(residual).sum())

    @property
    def logdet(self) -> float:
        return self.weighted.logdet

    def dropped_constant(self) -> tuple[float, str]:
        return self.weighted.log_norm, ""

    def _joint_form(self) -> Form:
        """One form for the whole vector. If each set has its own, a plain Gaussian stands in."""
        forms = self.weighted.forms
        return forms[0] if len(forms) == 1 else make_form("gaussian", n_data=len(self._owners))

    def _with_own_factors(self, matrix: Floats) -> Floats:
        """The matrix for `_joint_form`: if each set has its own factor, that goes into it."""
        if len(self.weighted.forms) == 1:
            return matrix
        return matrix * self._factors()[self._owners]

    def _factors(self) -> Floats:
        return np.array([form.covariance_factor for form in self.weighted.forms])

    def _local_matrix(self, residual: Floats, params: Params | None) -> Floats:
        matrix = self.matrix(params)
        if params is not None and not self._weights:
            # The weights are integrated out, so each takes its posterior mean.
            chi2_of_sets = self.weighted.products(residual).diagonal() / self._factors()
            mean_weights = (np.array(self.weighted.sizes) + 2) / (chi2_of_sets + 2)
            matrix = matrix / mean_weights[self._owners]
        return self._with_own_factors(matrix)

    def _alpha(self, params: Params) -> list[float]:
        alpha = [params[name] for name in self._weights]
        if not (min(alpha) > 0 and math.isfinite(sum(alpha))):
            raise RejectedPointError("A weight is not positive")
        return alpha

    def _roots(self, params: Params) -> Floats:
        """√α for each bin."""
        return np.sqrt(self._alpha(params))[self._owners]


class _WeightedWithTerms(WeightedDensity):
    """The same beside templates or a known covariance, which the weights do not scale.

    Dividing S by the weights is the same as multiplying all else by them, so S is factorised once.
    """

    def __init__(self, like: "Likelihood", part: WeightedCovariance) -> None:
        if not part.weights:
            raise InputError(
                "marginalize_alpha cannot integrate the weights out when the likelihood also has "
                f"{_UNWEIGHTED_TERMS}, which the weights do not scale. Remove marginalize_alpha "
                "and sample the weights."
            )
        super().__init__(like, part)
        has_own_forms = len(self.weighted.forms) > 1
        if has_own_forms and not isinstance(self.form, GaussianForm):
            raise InputError(
                "with ignore_cross_covariance each set has a t-distribution of its own, and "
                f"{_UNWEIGHTED_TERMS} would tie them together. Remove ignore_cross_covariance, or "
                "use the form hartlap."
            )
        core, sigma = self.core, like.templates.sigma if like.templates else None
        #: S alone, which is given the scaled terms at each point.
        self._bare = ResidualLikelihood(core.form, self._matrix, sigma=sigma, factor=core.factor)
        # With this constant, weights of 1 give just what the form's own class gives.
        self._offset = core.offset + (core.logdet - self._bare.logdet) / 2
        self._for_chi2 = Density(like, core.form, self._unweighted).core if has_own_forms else core

    def reduce(self, residual: Floats) -> Floats:
        return residual

    def log_like(
        self, residual: Floats, predicted: Predicted, params: Params, derived: Any = None
    ) -> float:
        roots = self._roots(params)
        templates = self._template_rows(predicted)
        known = add_covariances(self._known, predicted.error)
        value = self._bare.log_like(
            roots * residual,
            None if templates is None else templates * roots,
            None if known is None else known * np.outer(roots, roots),
        )
        return value + float(np.log(roots).sum()) + self._offset

    def chi2(self, residual: Floats, predicted: Predicted, params: Params) -> float:
        return self._for_chi2.chi2(residual, predicted.templates)

    def dropped_constant(self) -> tuple[float, str]:
        return Density.dropped_constant(self)


def read_weighted_covariance(options: Options, dataset: Dataset) -> WeightedCovariance:
    """The covariance of HyperparameterMatrix."""
    marginalize = as_flag(options.get("marginalize_alpha", False), "marginalize_alpha")
    separate = as_flag(options.get("ignore_cross_covariance", False), "ignore_cross_covariance")
    datasets, labels = options.get("datasets"), options.get("dataset_labels")
    sets = split_bins(datasets, labels, options.get("path"), dataset.measurement)
    weights = () if marginalize else weight_names(options.get("alpha_prefix", "alpha_"), sets)
    calibrated = None
    if options.get("form") == CALIBRATED_FORM:
        calibrated = obtain_for_any_model(options, dataset)
    return WeightedCovariance(sets, weights, separate, calibrated)


def weight_names(prefix: Any, sets: Iterable[str]) -> tuple[str, ...]:
    """The parameters that hold these sets' weights."""
    if not isinstance(prefix, str) or not prefix.isidentifier() or prefix.startswith("chi2__"):
        raise InputError(
            f"alpha_prefix must be the start of a name, such as alpha_ngc_; got {brief(prefix)}."
        )
    return tuple(prefix + name for name in sets)


def _shrinking(calibrated: CalibratedCovariance) -> tuple[str, ...]:
    """Free weights bring χ² to the number of bins, which undoes any widening of the matrix."""
    if calibrated.chi2_per_bin > _LEAST_CHI2_PER_BIN:
        return ()
    warning = (
        "To give honest error bars, this covariance is larger than the simulations' scatter: they "
        f"have a chi2 of {calibrated.chi2_per_bin:.2f} for each bin. Free weights will undo that, "
        f"and make the error bars about {1 - calibrated.chi2_per_bin**0.5:.0%} too small. Use more "
        "simulations or fewer bins, or the class Calibrated with no weights."
    )
    return (warning,)


def _similar_names(names: Iterable[str]) -> tuple[str, ...]:
    lower = [name.lower() for name in names]
    similar = [name for name in names if lower.count(name.lower()) > 1]
    if not similar:
        return ()
    warning = (
        f"The data sets {listing(similar)} differ only in case, and each gets a weight of its "
        "own. If they are one set, spell them alike."
    )
    return (warning,)
