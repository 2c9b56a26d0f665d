"""What `calibrate_run` finds."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from covlike_cobaya import core
from covlike_cobaya.diagnostics.calibration.blocks import Block
from covlike_cobaya.diagnostics.fitting import BestFit
from covlike_cobaya.diagnostics.fitting.linear_fit import TOO_NONLINEAR
from covlike_cobaya.stats import FORMS
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.goodness import FitQuality

#: A smaller gain, in percent, is within its own noise.
_LEAST_GAIN = 5


@dataclass(frozen=True, eq=False)
class CalibratedLikelihood:
    """One likelihood's part of a `CalibratedRun`.

    Attributes
    ----------
    block : Block
        Its class and options in the run as given.
    likelihood : core.Likelihood
        The calibrated likelihood.
    part : core.CalibratedCovariance
        Its covariance, for `core.save_calibration`.
    chi2, p_value : float
        The best fit's χ², and the chance that a held-out simulation fits no better.
    nonlinearity : float or None
        How far the model leaves its tangent when a parameter moves by its error bar, in σ of the
        data. None if no such point can be computed.
    fit : FitQuality
        The whole goodness of fit, as `covlike check` reports it for the calibrated run.
    gain_percent : float or None
        How much smaller the error bars are than honest ones from the run as given. None if that
        has too few simulations to give any, or if nothing is fitted to these data.
    """

    block: Block
    likelihood: core.Likelihood
    part: core.CalibratedCovariance
    chi2: float
    p_value: float
    nonlinearity: float | None
    fit: FitQuality | None = None
    gain_percent: float | None = None

    @property
    def gain(self) -> float | None:
        """``gain_percent`` as a ratio: the error bars before, over those after."""
        return None if self.gain_percent is None else 1 / (1 - self.gain_percent / 100)

    @property
    def form_before(self) -> str | None:
        """The form in the run as given; None if that was calibrated already."""
        return self.block.form

    @property
    def class_before(self) -> str:
        """The name of the class in the run as given."""
        return FORMS[self.block.form].class_name if self.block.form else "Calibrated"

    @property
    def n_sims(self) -> int:
        """The number of simulations."""
        return len(self.part.result.held_out_chi2)

    @property
    def n_data(self) -> int:
        """The number of bins."""
        return self.part.jacobian.shape[0]

    @property
    def n_combinations(self) -> int:
        """How many combinations of parameters and templates were measured."""
        return self.part.jacobian.shape[1]

    @property
    def held_out_chi2_mean(self) -> float:
        """The mean χ² of simulations that were left out, and fitted as the data were."""
        return float(self.part.result.held_out_chi2.mean())

    @property
    def held_out_chi2_sd(self) -> float:
        """The standard deviation of those χ²."""
        return float(self.part.result.held_out_chi2.std(ddof=1))

    @property
    def pulls(self) -> Floats:
        """The best fits of those simulations, in error bars, for all combinations together."""
        shifts = self.part.result.held_out_shifts
        sigma = np.sqrt((shifts**2).sum(axis=0) / (len(shifts) - 3))  # as the calibration has it
        return (shifts / sigma).ravel()

    @property
    def share_within_one_sigma(self) -> float:
        """The share of `pulls` between −1 and 1."""
        return float(np.mean(np.abs(self.pulls) < 1))

    @property
    def verdict(self) -> str:
        """What was gained, as a sentence."""
        gain = self.gain_percent
        if self.part.for_any_model:
            return (
                "No sampled parameter changes its model, so it gets the covariance for any model."
            )
        if gain is None:
            return "The sample covariance gives no honest error bars from so few simulations."
        if self.block.uses_sample_covariance:
            before = "the sample covariance"
            otherwise = " You may as well use MatchingPrior, which rests on a theorem."
        else:
            before, otherwise = "the covariance that the run has now", ""
        if gain >= _LEAST_GAIN:
            return f"Honest error bars are {gain:.0f}% smaller than with {before}."
        if gain <= -_LEAST_GAIN and not self.block.uses_sample_covariance:
            return (
                f"Measured for this fit, the error bars are {-gain:.0f}% wider than with {before}."
            )
        return (
            f"Calibrating gains nothing here: honest error bars are no more than {_LEAST_GAIN}% "
            f"smaller than with {before}.{otherwise}"
        )

    @property
    def warnings(self) -> list[str]:
        """Reasons to doubt the calibrated error bars."""
        found = []
        if self.nonlinearity is None and not self.part.for_any_model:
            found.append(
                "the model cannot be computed one error bar away from the best fit, so it is not "
                "known whether it is linear enough for one calibration."
            )
        elif self.nonlinearity and self.nonlinearity > TOO_NONLINEAR:
            found.append(
                "the model is too non-linear for one calibration: within one error bar it bends by "
                f"{self.nonlinearity:.2g} sigma of the data, and above {TOO_NONLINEAR:g} the error "
                "bars may be off. Test them with `covlike mocks`, or narrow the priors of loose "
                "parameters."
            )
        if self.fit and self.fit.template_pull:
            found.append(
                f"the model does not fit ({self.fit.evidence}). Check the model, and the "
                "templates' sigma."
            )
        elif self.fit and self.fit.rejected:
            found.append(
                f"the data fit far worse than any simulation does (chi2 = {self.chi2:.4g}, against "
                f"at most {self.part.result.held_out_chi2.max():.4g}). No covariance makes the "
                "error bars of such a fit honest. Check the model, the cuts and covariance_scale, "
                "and that each parameter's ref is near the best fit."
            )
        return found


@dataclass(frozen=True, eq=False)
class CalibratedRun:
    """The result of `calibrate_run`.

    Attributes
    ----------
    likelihoods : dict of CalibratedLikelihood
        The result for each calibrated likelihood, by name.
    left_alone : dict
        For each likelihood of this package that was not calibrated, the reason.
    fit : BestFit
        The best fit under the calibrations. Its ``sigma`` holds the new error bars.
    errors_before, errors_matching_prior : array of shape (n_sampled,), or None
        The error bars with the run's own classes, and with MatchingPrior in their place. None
        where there are too few simulations for those.
    n_model_calls : int
        How often the model was evaluated.
    start : dict
        For each sampled parameter its ``prior``, and a ``ref`` and ``proposal`` at the best fit.
        Empty if a chain should start where the user said.
    parameter_order : list of str
        The sampled and the fixed parameters, in Cobaya's order.
    """

    likelihoods: dict[str, CalibratedLikelihood]
    left_alone: dict[str, str]
    fit: BestFit
    errors_before: Floats | None
    errors_matching_prior: Floats | None
    n_model_calls: int
    start: dict[str, dict[str, Any]] = field(default_factory=dict)
    parameter_order: list[str] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        """Doubts about the whole run, beside those of each likelihood."""
        return [
            f"{peak} The calibration was made at the highest peak, and the error bars are that "
            "peak's alone. Your ref, proposal and covmat are left as they were. Check that the "
            "sampler visits every peak."
            for peak in self.fit.other_peaks
        ]
