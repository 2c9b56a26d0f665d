"""What `check_run` finds. The fields are the keys of `covlike check --json`."""

from dataclasses import dataclass, field
from typing import Any

from covlike_cobaya.stats import FORMS, Gaussianity
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.gaussianity import Halves
from covlike_cobaya.stats.held_out import WITH_PRIOR

#: The names, beside the forms' own, that a run's entry in ``forms`` can have.
CALIBRATED, WEIGHTED, EMULATED = "calibrated", "weighted", "emulated"
_CLASSES = {
    WITH_PRIOR: "TDistribution + covariance_prior",
    CALIBRATED: "Calibrated",
    WEIGHTED: "HyperparameterMatrix",
    EMULATED: "EmulatedCovariance",
}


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


@dataclass(frozen=True)
class FitQuality:
    """The best fit's χ², and the chance of a worse one where a law for it is known."""

    chi2: float
    dof: float
    p_value: float | None
    rejected: bool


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
    #: How much smaller honest error bars would be with the class Calibrated; or, if the run has
    #: that class, after `covlike calibrate`. None if not tried.
    calibration_gain_percent: float | None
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
    #: The distribution of the best fit's χ², as a frozen SciPy one, if it is known.
    chi2_law: Any = field(repr=False)

    def label(self, form: str | None = None) -> str:
        """What a user writes to get a form, by default the run's own."""
        form = form or self.form
        return f"form: {form}" if self.wrapped else _CLASSES.get(form) or FORMS[form].class_name

    @property
    def rows(self) -> dict[str, FormResult]:
        """The entries of ``forms`` that apply."""
        return {name: row for name, row in self.forms.items() if row}

    @property
    def choices(self) -> dict[str, FormResult]:
        """`rows`, and Calibrated if that was tried."""
        return self.rows | ({CALIBRATED: self.with_calibrated} if self.with_calibrated else {})

    @property
    def own(self) -> FormResult:
        return self.rows[self.form]


@dataclass(frozen=True)
class FittedParameter:
    """A parameter's best value, and whether its prior shapes its posterior."""

    best_fit: float
    on_bound: bool
    prior_limited: bool


@dataclass(frozen=True)
class RunCheck:
    """The verdict on a run, and the figures behind it.

    Attributes
    ----------
    passed, recommendation, other_problems
        Whether nothing is wrong; the gravest problem and its remedy; and any lesser problems.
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
