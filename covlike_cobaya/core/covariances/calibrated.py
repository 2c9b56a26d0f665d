"""The calibrated covariance as a part of a likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from covlike_cobaya import stats
from covlike_cobaya.core.covariances.base import Covariance, Wording, remedy_of
from covlike_cobaya.core.covariances.calibration_origin import (
    CHANGES,
    Origin,
    any_model_fingerprint,
    how_to_calibrate,
    one_fit_fingerprint,
)
from covlike_cobaya.core.dataset import Dataset, Options
from covlike_cobaya.core.density import Density
from covlike_cobaya.core.fingerprint import changed
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.calibration import fewest_simulations
from covlike_cobaya.stats.definiteness import check_variances
from covlike_cobaya.stats.goodness import SimulatedChi2
from covlike_cobaya.stats.least_squares import LeastSquares

if TYPE_CHECKING:
    from covlike_cobaya.core.likelihood import Likelihood

#: What is wrong with a calibration file of format 1.
ONE_FIT_ONLY = (
    "this calibration file was made by release 0.2, whose covariance is honest only for the one "
    "fit that it was made for. In other directions it can be two to four times too small. Do not "
    "use it for a Bayes factor or a change in chi2 between models, beside another likelihood or "
    "prior that is tight, or for an upper limit."
)
#: How `covlike check` measures its coverage.
HOW_TESTED = (
    "To measure the coverage of a calibrated covariance, each tenth of the simulations in turn was "
    "fitted as data, with a new calibration made from the rest."
)
#: Its entry in the results of `covlike check`, and its class.
KEY, LABEL = "calibrated", "Calibrated"
#: To be tested, a calibration may be made from this share of the simulations that it needs.
_SHARE_FOR_TESTS = 0.8


@dataclass(frozen=True, eq=False)
class CalibratedCovariance(Covariance):
    """A covariance from `stats.calibrate`, with all that is needed to make it again.

    It is made either for any model, or by `covlike calibrate` for one fit as well. A likelihood
    refuses it if its simulations or cuts are not those of ``origin``.

    Attributes
    ----------
    result : stats.Calibration
        Its ``covariance`` is the matrix in use.
    arguments : mapping
        What `stats.calibrate` was given beside the simulations and their groups, by keyword.
    best_fit : mapping
        The sampled parameters at which the derivatives were taken, if any were.
    origin : Origin
        What it was made from, so that a change can be noticed.
    one_fit_only : bool
        Whether it comes from a file of release 0.2, and so is honest for its own fit alone.
    """

    result: stats.Calibration
    arguments: Mapping[str, Any]
    best_fit: Mapping[str, float] = field(default_factory=dict)
    origin: Origin = field(default_factory=Origin)
    one_fit_only: bool = False

    has_alternatives = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. Only a calibration of release 0.2 lacks ``one_fit_only``; see `old_pickles`."""
        vars(self).update({"one_fit_only": True, **state})

    @property
    def for_any_model(self) -> bool:
        """Whether it was made from the simulations alone, with no model's derivatives."""
        return self.arguments.get("jacobian") is None

    @property
    def made_for(self) -> str:
        """What it is honest for: "any_model", "one_fit" as well, or "one_fit_only"."""
        if self.one_fit_only:
            return "one_fit_only"
        return "any_model" if self.for_any_model else "one_fit"

    @property
    def jacobian(self) -> Floats:
        """The model's derivatives along the combinations that the data constrain, if any."""
        if self.for_any_model:
            return np.empty((len(self.result.covariance), 0))
        return self.arguments["jacobian"]

    @property
    def known(self) -> Floats | None:
        """The known covariance, with the scatter from all that priors and other data fix."""
        return self.arguments.get("known_covariance")

    @property
    def chi2_per_bin(self) -> float:
        """The held-out simulations' mean χ², over the number of bins."""
        return float(self.result.held_out_chi2.mean()) / len(self.result.covariance)

    @property
    def arrays(self) -> dict[str, Floats]:
        return {"calibration": self.result.covariance}

    @property
    def calibration(self) -> "CalibratedCovariance":
        return self

    @property
    def approximate(self) -> Floats | None:
        return self.arguments.get("approximate")

    def density(self, like: "Likelihood") -> Density:
        warnings = self.check_against(like)
        form = stats.make_form("gaussian", n_data=len(like.dataset.data))
        density = Density(like, form, self.result.covariance)
        density.warnings = warnings
        return density

    def check_against(self, like: "Likelihood") -> tuple[str, ...]:
        """Refuse a likelihood that this calibration does not hold for; return any lesser doubts.

        Parameters
        ----------
        like : Likelihood
            The likelihood that this is a part of.
        """
        if like.form != "gaussian":
            raise InputError(
                f"a calibrated covariance takes no further correction, but the form is {like.form}."
                " Use gaussian."
            )
        differences = self._differences(like)
        for name, what_has in CHANGES.items():
            if name in differences:
                raise InputError(
                    f"{what_has} changed since the calibration was made, so its error bars no "
                    f"longer hold. {how_to_calibrate()}"
                )
        warnings = []
        if self.one_fit_only:
            warnings.append(f"{ONE_FIT_ONLY} {how_to_calibrate()}")
        if "data" in differences:
            warnings.append(
                "The data have changed since the calibration was made. It was measured near the "
                f"old best fit, which matters if the model is not linear. {how_to_calibrate()}"
            )
        return tuple(warnings)

    def _differences(self, like: "Likelihood") -> list[str]:
        stored = self.origin.fingerprint
        if not stored:
            return []
        if self.for_any_model:
            return changed(stored, any_model_fingerprint(like.dataset, self.approximate))
        now = one_fit_fingerprint(like, self.origin.inputs)
        if like.templates and like.templates.count is None and "template_widths" not in now:
            # The widths cannot be compared until the model's first call counts the templates.
            now["template_widths"] = list(stored.get("template_widths", ()))
        return changed(stored, now)

    def recalibrated(
        self, simulations: ArrayLike, groups: ArrayLike | None = None
    ) -> "CalibratedCovariance":
        fewest = int(_SHARE_FOR_TESTS * fewest_simulations(self.jacobian.shape[1]))
        result = stats.calibrate(simulations, **self.arguments, fewest=fewest, groups=groups)
        return replace(self.untied(), result=result, one_fit_only=False)

    def untied(self) -> "CalibratedCovariance":
        return replace(self, origin=replace(self.origin, fingerprint={}))

    def wording(self, like: "Likelihood") -> Wording:
        notes = [f"{HOW_TESTED} The other forms use the plain sample covariance."]
        if self.one_fit_only:
            notes.append(
                "The calibration file is from release 0.2. Its method is gone, so the coverage is "
                "that of the same fit calibrated by today's."
            )
        remedy = remedy_of("`covlike calibrate`" if self.for_any_model else "")
        return Wording(KEY, LABEL, tuple(notes), remedy)

    def fit_quality(self, residual: ArrayLike) -> tuple[float, float]:
        """Judge a fit against the held-out simulations. The F test does not apply here.

        Parameters
        ----------
        residual : array of shape (n_data,)
            The data minus the model, near the best fit. What priors or other likelihoods fix
            should be at the values that those prefer, or the verdict is a little lenient.

        Returns
        -------
        chi2 : float
            The least χ², after a linear fit.
        p_value : float
            The share of simulations that fit no better, counting the data as one. It is never
            below 1/(n_sims + 1); the commands follow the tail further.
        """
        factor, fit = self._linear_fit
        chi2 = float(fit.chi2(factor.whiten(residual)))
        return chi2, self.chi2_law.share_above(chi2)

    @property
    def chi2_law(self) -> SimulatedChi2:
        """The law of the χ² of `fit_quality`, from the held-out simulations."""
        return SimulatedChi2(self.result.held_out_chi2)

    @cached_property
    def _linear_fit(self) -> tuple[stats.CovarianceFactor, LeastSquares]:
        total = self.result.covariance
        factor = stats.factorize(total if self.known is None else total + self.known)
        return factor, LeastSquares(factor.whiten(self.jacobian))


def calibrate_for_any_model(
    dataset: Dataset, approximate: Floats | None = None
) -> CalibratedCovariance:
    """The covariance of the class Calibrated when it has no file."""
    rows = calibration_rows(dataset)
    # Here the message can name a bin by its place in the uncut vector.
    check_variances(np.asarray(dataset.covariance), "the covariance", dataset.bins)
    arguments: dict[str, Any] = {**layout_of(dataset), "approximate": approximate, "seed": 0}
    result = stats.calibrate(rows, **arguments, groups=dataset.groups)
    origin = Origin(any_model_fingerprint(dataset, approximate))
    return CalibratedCovariance(result, arguments, origin=origin)


def obtain_for_any_model(
    options: Options, dataset: Dataset, approximate: Floats | None = None
) -> CalibratedCovariance:
    """Make it. A sampler that may have kept one gives its own way, as the option ``_calibrate``."""
    return options.get("_calibrate", calibrate_for_any_model)(dataset, approximate)


def layout_of(dataset: Dataset) -> dict[str, Any]:
    """The arguments of `stats.calibrate` that say which bins are neighbours."""
    usable = dataset.x is not None and np.isfinite(dataset.x).all()
    return {"x": dataset.x if usable else None, "block_sizes": dataset.block_sizes}


def calibration_rows(dataset: Dataset) -> Floats:
    """The rows that a calibration can hold out; `InputError` if the data set has none."""
    require_simulations(dataset.simulations is not None, dataset.measurement.resampling)
    rows = np.asarray(dataset.simulations)
    if dataset.measurement.resampling == "jackknife":
        # Their mean is the data. A covariance built on its shape would follow the data's own
        # noise, and bias the fit.
        return rows - rows.mean(axis=0)
    return rows


def require_simulations(has_rows: bool, resampling: object) -> None:
    """Refuse input from which no simulation can be held out."""
    if resampling == "bootstrap":
        raise InputError(
            "bootstrap resamplings cannot be calibrated: they share their patches, so none can be "
            "held out from the rest. Use jackknife rows (resampling: jackknife), or MatchingPrior."
        )
    if not has_rows:
        raise InputError(
            "a calibration needs the simulations themselves, to hold some out; a covariance is "
            "not enough. Give simulations in place of covariance and n_sims, or use MatchingPrior."
        )
