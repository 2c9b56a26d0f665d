"""A covariance with one weight for each of several data sets (Ma & Berndsen 2014)."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from covlike_cobaya.core.covariances.calibrated import CalibratedCovariance, obtain_for_any_model
from covlike_cobaya.core.covariances.sample import Covariance, Density
from covlike_cobaya.core.covariances.sets import split_points
from covlike_cobaya.core.dataset import Dataset, Options
from covlike_cobaya.core.prediction import Params, Predicted, RejectedPointError
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.options import as_flag, brief
from covlike_cobaya.stats import GaussianForm, ResidualLikelihood, WeightedLikelihood, make_form
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.hyperparameters import CALIBRATED_FORM

if TYPE_CHECKING:
    from covlike_cobaya.core.likelihood import Likelihood

#: Below this, weights on a calibrated covariance shrink the error bars by over 8 %.
_LEAST_CHI2_PER_BIN = 0.85


@dataclass(frozen=True, eq=False)
class WeightedCovariance(Covariance):
    """The sample covariance or a calibrated one, with its block (i, j) divided by √(α_i α_j).

    The weights α scale nothing else: no known covariance, and no template's prior.

    Attributes
    ----------
    sets : mapping from str to array of int
        Each data set's name, and its positions among the fitted points.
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

    @property
    def parameters(self) -> tuple[str, ...]:
        return self.weights

    @property
    def owners(self) -> Indices:
        """For each fitted point, the number of its set."""
        numbers = np.repeat(range(len(self.sets)), [len(points) for points in self.sets.values()])
        return numbers[np.argsort(np.concatenate(list(self.sets.values())))]

    @property
    def arrays(self) -> dict[str, Floats]:
        return {
            "datasets": self.owners + 1.0,
            **(self.calibrated.arrays if self.calibrated else {}),
        }

    @property
    def calibration(self) -> CalibratedCovariance | None:
        return self.calibrated

    def recalibrated(self, simulations: ArrayLike, groups: ArrayLike | None = None) -> Covariance:
        if self.calibrated is None:
            return self
        return replace(self, calibrated=self.calibrated.recalibrated(simulations, groups))

    def adapts(self, sampled: Iterable[str]) -> bool:
        """Whether some weight follows the data, because it is sampled or integrated out.

        Parameters
        ----------
        sampled : iterable of str
            The names of the run's sampled parameters.

        Returns
        -------
        bool
        """
        return not self.weights or bool(set(self.weights) & set(sampled))

    def density(self, like: "Likelihood") -> Density:
        return WeightedDensity(like, self)


class WeightedDensity(Density):
    """ln L with weights. ``weighted`` is its `stats.WeightedLikelihood`."""

    def __init__(self, like: "Likelihood", part: WeightedCovariance) -> None:
        dataset, separate = like.dataset, part.ignore_cross_covariance
        self._weights, self._owners = part.weights, part.owners
        matrix, n_sims = np.asarray(dataset.covariance), dataset.n_sims
        self.warnings = _similar_names(part.sets)
        if part.calibrated:
            self.warnings += part.calibrated.check_against(like) + _shrinking(part.calibrated)
            matrix, n_sims = part.calibrated.result.covariance, None
        self.weighted = weighted = WeightedLikelihood(
            matrix,
            list(part.sets.values()),
            form=like.form,
            n_sims=n_sims,
            ignore_cross_covariance=separate,
            normalized=like.normalized,
            bins=dataset.bins,
        )
        self.form = weighted.forms[0]
        self._matrix = matrix * (self._owners[:, None] == self._owners) if separate else matrix
        self._scaled: ResidualLikelihood | None = None
        if like.templates or like.known_covariance is not None or like.prediction.uncertain:
            self._add_unweighted_terms(like)
        elif not part.weights:
            weighted.marginal_factors()

    def _add_unweighted_terms(self, like: "Likelihood") -> None:
        terms = "templates, a known_covariance or an emulator's error"
        if not self._weights:
            raise InputError(
                "marginalize_alpha cannot integrate the weights out when the likelihood also has "
                f"{terms}, which the weights do not scale. Remove marginalize_alpha and sample "
                "the weights."
            )
        forms, form, matrix = self.weighted.forms, self.form, self._matrix
        if len(forms) > 1:  # each set has its own factor, which goes into the matrix
            factors = [each.factor for each in forms if isinstance(each, GaussianForm)]
            if not factors:
                raise InputError(
                    "with ignore_cross_covariance each set has a t-distribution of its own, and "
                    f"{terms} would tie them together. Remove ignore_cross_covariance, or use the "
                    "form hartlap."
                )
            form = make_form("gaussian", n_data=len(matrix))
            matrix = matrix * np.array(factors)[self._owners]
        unit, templates = Density(like, form, matrix).core, like.templates
        sigma = templates.sigma if templates else None
        self._vectors, self._known = templates and templates.vectors, like.known_covariance
        self._scaled = ResidualLikelihood(form, matrix, sigma=sigma, factor=unit.factor)
        # With this constant, weights of 1 give just what the form's own class gives.
        self._offset = unit.offset + (unit.logdet - self._scaled.logdet) / 2
        self.core = unit
        self._plain = Density(like, form, self._matrix).core if len(forms) > 1 else unit

    def matrix(self, params: Params | None = None) -> Floats:
        if params is None or not self._weights:
            return self._matrix
        roots = np.sqrt(self._alpha(params))[self._owners]
        return self._matrix / np.outer(roots, roots)

    def reduce(self, residual: Floats) -> Floats:
        """All that `log_like` needs of a residual: if it can be, a matrix of one row a set."""
        return residual if self._scaled or residual.ndim == 2 else self.weighted.products(residual)

    def log_like(
        self, residual: Floats, predicted: Predicted, params: Params, derived: Any = None
    ) -> float:
        if not self._weights:
            return self.weighted.marginal_log_like(self.reduce(residual))
        alpha = self._alpha(params)
        if self._scaled is None:
            return self.weighted.log_like(self.reduce(residual), alpha)
        # Dividing S by the weights is the same as multiplying all else by them.
        roots = np.sqrt(alpha)[self._owners]
        rows = self._vectors if predicted.templates is None else predicted.templates
        known = [term for term in (self._known, predicted.error) if term is not None]
        value = self._scaled.log_like(
            roots * residual,
            None if rows is None else rows * roots,
            sum(known) * np.outer(roots, roots) if known else None,
        )
        return value + float(np.log(roots).sum()) + self._offset

    def chi2(self, residual: Floats, predicted: Predicted, params: Params) -> float:
        if self._scaled is None:
            return float(self.reduce(residual).sum())
        return self._plain.chi2(residual, predicted.templates)

    def _alpha(self, params: Params) -> list[float]:
        alpha = [params[name] for name in self._weights]
        if not (min(alpha) > 0 and math.isfinite(sum(alpha))):
            raise RejectedPointError("A weight is not positive")
        return alpha


def read_weighted_covariance(options: Options, dataset: Dataset) -> WeightedCovariance:
    """The covariance of HyperparameterMatrix."""
    marginalize = as_flag(options.get("marginalize_alpha", False), "marginalize_alpha")
    separate = as_flag(options.get("ignore_cross_covariance", False), "ignore_cross_covariance")
    given = [options.get(name) for name in ("datasets", "dataset_labels", "path")]
    sets = split_points(given[0], given[1], given[2], dataset.measurement)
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
    warning = (
        f"The data sets {listing(similar)} differ only in case, and each gets a weight of its "
        "own. If they are one set, spell them alike."
    )
    return (warning,) if similar else ()
