"""What `check_run` finds. The fields are the keys of `covlike check --json`."""

import math
from dataclasses import dataclass, field
from typing import Any

from covlike_cobaya.core import CalibratedCovariance
from covlike_cobaya.core.covariances import calibrated
from covlike_cobaya.core.covariances.base import Wording
from covlike_cobaya.diagnostics.fitting.best_fit import OtherPeak
from covlike_cobaya.diagnostics.verdict import PASSED, NotJudged
from covlike_cobaya.stats import FORMS, Gaussianity, chi2_law
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.goodness import FitQuality
from covlike_cobaya.stats.halves import Halves

#: A calibration is worth making, or making again, if it changes error bars by this percentage.
_WORTH_CALIBRATING = 10


@dataclass(frozen=True)
class MeasuredCoverage:
    """Coverage on held-out simulations, its error, and theory's figure at the same size."""

    coverage: float
    error: float
    expected: float | None
    #: The parameter whose coverage is furthest from the level. ``coverage`` is the mean of all.
    worst_parameter: str
    worst_coverage: float
    worst_error: float


@dataclass(frozen=True)
class FormResult:
    """What a likelihood would give under one form: error bars by parameter, and coverage."""

    sigma: dict[str, float]
    #: From theory, or None where no formula applies.
    coverage: float | None
    held_out: MeasuredCoverage | None

    @property
    def has_coverage(self) -> bool:
        """Whether its coverage is known, from theory or by measurement."""
        return self.coverage is not None or self.held_out is not None


@dataclass(frozen=True)
class Outlier:
    """A simulation far from the others: its file or row, and how many σ out it lies."""

    name: str
    index: int
    sigma: float


@dataclass(frozen=True)
class SimulationTests:
    """`Gaussianity` in the run's terms: bins by their uncut index, simulations by name."""

    passed: bool
    bins_are_compressed: bool
    skewed_bins: list[int]
    sparse_bins: list[int]
    largest_skewness: float
    skewness_limit: float
    outliers: list[Outlier]
    chi2_spread: float | None
    chi2_spread_p_value: float | None
    heavy_tails: bool
    #: ``chi2_spread`` leaves the flagged bins out. This has them in.
    chi2_spread_all_bins: float | None
    #: The data are an average of so many simulated patches, and the figures are the average's.
    n_averaged: float
    #: Whether there are departures, but held-out simulations show that coverage is sound.
    coverage_is_sound: bool
    details: Gaussianity = field(repr=False)

    @property
    def chi2_law(self) -> Any:
        """The law that ``details.chi2`` would follow if they were Gaussian, if it exists."""
        if self.details.chi2 is None:
            return None
        return chi2_law(n_data=self.details.n_bins, n_sims=len(self.details.chi2) - 1)


@dataclass(frozen=True, eq=False)
class FittedBins:
    """The data that were fitted, bin by bin."""

    #: Indices in the uncut vector, or rows of the compression.
    bins: Indices
    x: Floats | None
    block_sizes: tuple[int, ...] | None
    data: Floats
    residual: Floats
    sigma: Floats


@dataclass(frozen=True)
class LikelihoodCheck:
    """The figures for one likelihood. None stands for one that does not apply."""

    #: The run's own entry in ``forms``.
    form: str
    n_sims: int | None
    n_data: int
    #: What the form is told, with flat templates; and what the data constrain.
    n_params: int | None
    n_constrained: int
    n_flat_templates: int
    region_dim: int
    #: How much more best fits scatter than with the true covariance.
    inflation_percent: float | None
    condition_number: float | None
    compression_uses_simulations: bool
    #: The prior's "dof", and its "share" of the covariance.
    covariance_prior: dict[str, float] | None
    forms: dict[str, FormResult | None]
    #: What the class Calibrated would give in place of the run's own, if that was tried.
    with_calibrated: FormResult | None
    #: The sizes at which coverage was measured: "n_sims", "n_held_out" and "n_splits".
    held_out: dict[str, int] | None
    fit: FitQuality
    #: Whether χ² is far too small for data that scatter as the covariance says.
    fit_too_good: bool
    gaussianity: SimulationTests | None
    halves: Halves | None
    #: Whether every form gives the same error bars, within 2 %.
    forms_agree: bool
    #: How much smaller honest error bars would be after `covlike calibrate`, which reports the
    #: same figure; and with the class Calibrated alone. Each is None if it was not tried.
    calibration_gain_percent: float | None
    gain_with_calibrated_percent: float | None
    #: What its calibration was made for: "any_model", "one_fit" too, or by 0.2 for "one_fit_only".
    calibration: str | None
    #: How many groups of simulations could be held out. With no groups, each simulation is one.
    n_groups: int | None
    #: If the simulations are not independent: the evidence and the remedy.
    correlated_simulations: str | None
    #: Whether it is another package's likelihood, under `Corrected`.
    wrapped: bool
    notes: list[str]
    bins: FittedBins | None = field(repr=False)
    wording: Wording = field(repr=False)
    #: The run's covariance, if it has the class Calibrated.
    own_calibration: CalibratedCovariance | None = field(repr=False)

    def label(self, form: str | None = None) -> str:
        """What a user writes to get one of `choices`, by default the run's own."""
        if form in (None, self.form):
            return self.wording.label
        if self.wrapped:
            return f"form: {form}"
        return FORMS[form].class_name if form in FORMS else calibrated.LABEL

    @property
    def chi2_law(self) -> Any:
        """The distribution of the best fit's χ², as a frozen SciPy one, if it is known."""
        return self.fit.law

    @property
    def rows(self) -> dict[str, FormResult]:
        """The entries of ``forms`` that apply."""
        return {name: row for name, row in self.forms.items() if row}

    @property
    def choices(self) -> dict[str, FormResult]:
        """`rows`, and Calibrated if that was tried."""
        if self.with_calibrated is None:
            return self.rows
        return {**self.rows, calibrated.KEY: self.with_calibrated}

    @property
    def own(self) -> FormResult:
        return self.rows[self.form]

    @property
    def is_miscounted(self) -> bool:
        """Whether the form was given another n_params than the data constrain."""
        return self.n_params not in (None, self.n_constrained)

    @property
    def has_calibration_file(self) -> bool:
        """Whether its covariance comes from `covlike calibrate`."""
        return self.own_calibration is not None and not self.own_calibration.for_any_model

    @property
    def least_clear_gain(self) -> float:
        """The percentage by which a calibration must change the error bars to be worth advising."""
        if self.has_calibration_file or not self.n_groups:
            return _WORTH_CALIBRATING
        # Two different ways to get error bars from the same simulations also differ by chance.
        noise_percent = 100 / math.sqrt(2 * self.n_groups)
        return max(_WORTH_CALIBRATING, 2 * noise_percent)

    @property
    def recalibration_gain(self) -> float:
        """``calibration_gain_percent`` if the run is calibrated and that is clear; otherwise 0."""
        gain = self.calibration_gain_percent or 0.0
        return gain if self.own_calibration and abs(gain) > self.least_clear_gain else 0.0

    @property
    def remarks(self) -> list[str]:
        """What is worth saying beside the verdict, though it is no problem."""
        remarks = []
        if self.forms_agree:
            remarks.append("all forms agree within 2%, so the correction does not matter here.")
        if self.recalibration_gain > 0:
            again = " if run again" if self.has_calibration_file else ""
            remarks.append(
                f"`covlike calibrate` would make honest error bars {self.recalibration_gain:.0f}% "
                f"smaller{again}."
            )
        return remarks


@dataclass(frozen=True)
class FittedParameter:
    """A parameter's best value, and whether a prior, a cut or another constraint shapes it."""

    best_fit: float
    on_bound: bool
    prior_limited: bool


@dataclass(frozen=True)
class RunCheck:
    """The verdict on a run, and the figures behind it.

    Attributes
    ----------
    passed, recommendation, other_problems
        Whether no fault was found, and most parameters were judged; the gravest problem and its
        remedy; and any lesser problems.
    level, seed
        As given to `check_run`.
    converged, n_model_calls
        Whether the best fit was found, and how often the model was called.
    nonlinearity
        How far the models leave their tangent within the error bars, in σ of the data.
    parameters, likelihoods
        By name, objects whose attributes are the keys of ``covlike check --json``.
    other_likelihoods
        The names of other packages' likelihoods, which are fitted but not checked.
    notes
        Limits on what these figures mean for this run.
    verdict, not_judged
        "passed", "partly_judged", "incomplete" or "not_passed"; and what could not be judged.
    other_peaks
        Any other maxima of the posterior that were found.
    """

    passed: bool
    recommendation: str
    other_problems: list[str]
    level: float
    seed: int
    converged: bool
    nonlinearity: float | None
    n_model_calls: int
    parameters: dict[str, FittedParameter]
    likelihoods: dict[str, LikelihoodCheck]
    other_likelihoods: list[str]
    notes: list[str]
    verdict: str = PASSED
    not_judged: list[NotJudged] = field(default_factory=list)
    other_peaks: list[OtherPeak] = field(default_factory=list)
