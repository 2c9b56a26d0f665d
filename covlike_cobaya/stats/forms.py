"""The seven forms: how χ² = rᵀS⁻¹r becomes ln L when S comes from simulations.

S is the sample covariance of ``n_sims`` simulations (divided by n = n_sims − 1), ``n_data``
counts the bins after cuts, and ``n_params`` the fitted parameters.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, fdtri

from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_choice, as_count


@dataclass(frozen=True)
class Form(ABC):
    """A rule that turns χ² into ln L, at given sizes. Make one with `make_form`.

    Attributes
    ----------
    name : str
        A key of `FORMS`.
    n_data, n_sims, n_params, region_dim : int
        The sizes that `make_form` was given. ``n_sims`` and ``n_params`` may be None.
    """

    name: str
    n_data: int
    n_sims: int | None
    n_params: int | None
    region_dim: int

    @abstractmethod
    def log_like(self, chi2: Any) -> Any:
        """The logarithm of the likelihood, without its constant.

        Parameters
        ----------
        chi2 : float or array
            The plain χ², with no correction in it.
        """

    @abstractmethod
    def chi2_from(self, log_like: Any) -> Any:
        """The inverse of `log_like`: the plain χ² that gives this ln L.

        Parameters
        ----------
        log_like : float or array
            ln L, without its constant.
        """

    @abstractmethod
    def log_norm(self, logdet: float) -> float:
        """The constant that, added to ln L, makes L a density in the data.

        Parameters
        ----------
        logdet : float
            ln|S|.
        """

    @abstractmethod
    def variance_factor(self, chi2_min: float, n_params: int) -> float:
        """How much wider, in variance, a linear model's posterior is than with no correction.

        Parameters
        ----------
        chi2_min : float
            The best fit's plain χ².
        n_params : int
            The number of fitted parameters.

        Returns
        -------
        float
            The factor on (EᵀS⁻¹E)⁻¹, where E holds the model's derivatives. It may be inf.
        """

    @property
    def formula(self) -> str:
        """ln L as text, with this form's numbers in it."""
        return f"ln L is that of {self.name}"

    @property
    def width_follows_chi2(self) -> bool:
        """Whether a better fit gets smaller error bars. Such a form counts on noise in the data."""
        return False

    @property
    def can_normalize(self) -> bool:
        """Whether L has a finite integral over the data, so that `log_norm` exists."""
        return True

    @property
    def covariance_factor(self) -> float:
        """The number by which the form multiplies S. It is 1 if it changes the shape instead."""
        return 1.0

    @property
    def effective_n_sims(self) -> int | None:
        """``n_sims``, plus the simulations that a prior on the covariance counts for."""
        return self.n_sims

    @property
    def has_covariance_prior(self) -> bool:
        """Whether a prior on the covariance adds to what the simulations tell the form."""
        return False

    def region_limit(self, chi2_min: Any, n_params: int, region_dim: int, level: float) -> Any:
        """The rise in χ², from the best fit to the edge of a linear model's credible region.

        Parameters
        ----------
        chi2_min : float or array
            The best fit's plain χ².
        n_params : int
            The number of fitted parameters, whose priors are flat.
        region_dim : int
            How many of them the region spans. χ² is minimised over the others.
        level : float
            The region's probability.

        Returns
        -------
        float or array
            One number, unless it depends on ``chi2_min``. It is NaN if the posterior is improper.
        """
        raise NotImplementedError(f"the credible regions of {self.name} are not known.")

    def precision_over_curvature(self, n_params: float) -> float:
        """A linear model's inverse posterior variance, over the curvature of −ln L at the peak.

        It is 1 for a Gaussian. Heavy tails make a posterior wider than its peak suggests.

        Parameters
        ----------
        n_params : float
            The number of fitted parameters. It may be fractional where other data share the fit.
        """
        return 1.0

    def after_flat_templates(self, n_flat: int) -> "Form":
        """The form that is left when flat-prior templates have been integrated out.

        It acts on the χ² that remains after their best fit. `flat_constant` is the rest of ln L.

        Parameters
        ----------
        n_flat : int
            The number of templates with flat priors.
        """
        return self

    def flat_constant(self, n_flat: int, logdet: float = 0.0) -> float:
        """The part of that integral's logarithm that does not depend on the residual.

        Parameters
        ----------
        n_flat : int
            The number of templates with flat priors.
        logdet : float
            ln|TᵀS⁻¹T|, where the columns of T are those templates.
        """
        return 0.5 * (n_flat * math.log(2 * math.pi * self.covariance_factor) - logdet)


@dataclass(frozen=True)
class GaussianForm(Form):
    """The form ln L = −χ²/(2f).

    Attributes
    ----------
    factor : float
        f, by which the covariance is in effect multiplied.
    name, n_data, n_sims, n_params, region_dim
        As in `Form`.
    """

    factor: float

    def log_like(self, chi2: Any) -> Any:
        return -0.5 * chi2 / self.factor

    def chi2_from(self, log_like: Any) -> Any:
        return -2.0 * self.factor * log_like

    def log_norm(self, logdet: float) -> float:
        return -0.5 * (self.n_data * math.log(2 * math.pi * self.factor) + logdet)

    def variance_factor(self, chi2_min: float, n_params: int) -> float:
        return self.factor

    def region_limit(self, chi2_min: Any, n_params: int, region_dim: int, level: float) -> Any:
        return self.factor * chdtri(region_dim, 1 - level)

    @property
    def formula(self) -> str:
        return f"ln L = -chi2/(2f) with factor f = {self.factor:.7g}"

    @property
    def covariance_factor(self) -> float:
        return self.factor


@dataclass(frozen=True)
class StudentForm(Form):
    """The form ln L = −(m/2) ln(1 + χ²/n), whose tails are those of Student's t.

    Attributes
    ----------
    exponent : float
        The exponent m.
    scale : float
        n, which is n_sims − 1.
    name, n_data, n_sims, n_params, region_dim
        As in `Form`.
    """

    exponent: float
    scale: float

    def log_like(self, chi2: Any) -> Any:
        if isinstance(chi2, float):  # On one number, math's function is much faster than NumPy's.
            return -0.5 * self.exponent * math.log1p(chi2 / self.scale)
        return -0.5 * self.exponent * np.log1p(chi2 / self.scale)

    def chi2_from(self, log_like: Any) -> Any:
        return self.scale * np.expm1(-2.0 * log_like / self.exponent)

    def log_norm(self, logdet: float) -> float:
        m, n_data = self.exponent, self.n_data
        if not self.can_normalize:
            raise InputError(
                f"normalized: true needs an exponent m above the {n_data} data points, but "
                f"{self.name} has m = {m:.6g} with {self.n_sims} simulations. Its likelihood then "
                "has no normalising constant, though the posterior of the parameters is fine. Set "
                "normalized: false, or use TDistribution (t_distribution) for evidences."
            )
        gammas = math.lgamma(m / 2) - math.lgamma((m - n_data) / 2)
        return gammas - 0.5 * (n_data * math.log(math.pi * self.scale) + logdet)

    def variance_factor(self, chi2_min: float, n_params: int) -> float:
        dof = self.exponent - n_params  # The posterior is a t with these degrees of freedom.
        return (self.scale + chi2_min) / (dof - 2) if dof > 2 else math.inf

    def region_limit(self, chi2_min: Any, n_params: int, region_dim: int, level: float) -> Any:
        dof = self.exponent - n_params
        if dof <= 0:
            return math.nan
        return (self.scale + chi2_min) * region_dim / dof * fdtri(region_dim, dof, level)

    def precision_over_curvature(self, n_params: float) -> float:
        # The floor keeps it positive where the true variance is infinite.
        return max(self.exponent - n_params - 2, 1) / self.exponent

    @property
    def formula(self) -> str:
        return f"ln L = -(m/2) ln(1 + chi2/{self.scale:.7g}) with exponent m = {self.exponent:.7g}"

    @property
    def width_follows_chi2(self) -> bool:
        return True

    @property
    def can_normalize(self) -> bool:
        return self.exponent > self.n_data

    @property
    def effective_n_sims(self) -> int:
        return int(self.scale) + 1

    @property
    def has_covariance_prior(self) -> bool:
        return self.n_sims is not None and self.scale != self.n_sims - 1

    def after_flat_templates(self, n_flat: int) -> "StudentForm":
        # Each amplitude that is integrated out takes one from the exponent.
        return replace(self, exponent=self.exponent - n_flat)

    def flat_constant(self, n_flat: int, logdet: float = 0.0) -> float:
        exponent_left = self.after_flat_templates(n_flat).exponent
        if exponent_left <= 0:
            raise InputError(
                f"{self.name} has the exponent m = {self.exponent:.6g}, so its integral over "
                f"{n_flat} flat-prior templates diverges. Count them in n_params, or give them a "
                "sigma."
            )
        gammas = math.lgamma(exponent_left / 2) - math.lgamma(self.exponent / 2)
        return gammas + 0.5 * (n_flat * math.log(math.pi * self.scale) - logdet)


def hartlap_factor(n_sims: float, n_data: float) -> float:
    """The factor by which S⁻¹ is too large on average (Hartlap et al. 2007).

    Parameters
    ----------
    n_sims, n_data : int
        The numbers of simulations and of data points.

    Returns
    -------
    float
        h = (n_sims − 1)/(n_sims − n_data − 2).
    """
    return (n_sims - 1) / (n_sims - n_data - 2)


def dodelson_schneider_factor(n_sims: float, n_data: float, n_params: float) -> float:
    """The factor by which noise in S raises the variance of best fits (Dodelson & Schneider 2013).

    Parameters
    ----------
    n_sims, n_data, n_params : int
        The numbers of simulations, of data points and of fitted parameters.

    Returns
    -------
    float
        D = 1 + B (n_data − n_params), with B as in the manual's formulas.
    """
    _, b = _a_and_b(n_sims, n_data)
    return 1 + b * (n_data - n_params)


def _a_and_b(n_sims: float, n_data: float) -> tuple[float, float]:
    """A and B of the manual's formulas, which give the covariance of the entries of S⁻¹."""
    spare = n_sims - n_data
    denominator = (spare - 1) * (spare - 4)
    return 2 / denominator, (spare - 2) / denominator


class _Sizes(NamedTuple):
    """What a form's factor or exponent may depend on."""

    n_sims: float
    n_data: int
    n_params: int
    region_dim: int

    @property
    def dodelson_schneider(self) -> float:
        return dodelson_schneider_factor(self.n_sims, self.n_data, self.n_params)


def _percival_2014(sizes: _Sizes) -> float:
    """Hartlap's factor times m₁ of Percival et al. 2014, as BOSS and DESI apply it."""
    a, b = _a_and_b(sizes.n_sims, sizes.n_data)
    hartlap = hartlap_factor(sizes.n_sims, sizes.n_data)
    return hartlap * sizes.dodelson_schneider / (1 + a + b * (sizes.n_params + 1))


def _matching_gaussian(sizes: _Sizes) -> float:
    """Percival et al. 2022, Eq. 56."""
    denominator = sizes.n_sims - sizes.n_data + sizes.n_params - 1
    return (sizes.n_sims - 1) * sizes.dodelson_schneider / denominator


def _matching_prior(sizes: _Sizes) -> float:
    """Percival et al. 2022, Eq. 54."""
    scatter = sizes.dodelson_schneider
    return sizes.n_params + 2 + (sizes.n_sims - 2 + scatter) / scatter


def _exact_coverage(sizes: _Sizes) -> float:
    """The exponent that makes credible regions confidence regions; see the manual's formulas."""
    return sizes.n_sims - sizes.n_data + 2 * sizes.n_params - sizes.region_dim


@dataclass(frozen=True)
class FormSpec:
    """What defines a form, whatever the sizes."""

    class_name: str
    #: Whether it is a `StudentForm`. Otherwise it is a `GaussianForm`.
    student: bool
    #: Its factor f, or its exponent m if it is a Student form.
    value: Callable[[_Sizes], float]
    #: The least n_sims − n_data that it allows; None if n_sims does not enter.
    spare_sims: int | None
    needs_n_params: bool
    citation: str
    #: `covlike check` recommends the honest form of the lowest rank, and never one of rank None.
    rank: int | None = None
    #: Whether its value depends on ``region_dim``, which then may not exceed ``n_params``.
    uses_region_dim: bool = False
    #: Whether it describes how the data scatter, so that data sets can be given free weights.
    takes_weights: bool = False

    @property
    def needs_n_sims(self) -> bool:
        """Whether the number of simulations enters the form."""
        return self.spare_sims is not None

    def fewest_sims(self, n_data: int) -> int:
        """The fewest simulations from which a covariance of ``n_data`` bins may come."""
        if self.spare_sims is None:
            return n_data + 1  # With fewer, S is singular whatever the form.
        return n_data + self.spare_sims

    def allows(self, n_sims: int | None, n_data: int) -> bool:
        """Whether the form exists at these sizes. None stands for a covariance with no noise."""
        if n_sims is None:
            return not self.needs_n_sims
        return n_sims >= self.fewest_sims(n_data)

    @property
    def allows_for_scatter(self) -> bool:
        """Whether its error bars include the scatter that noise in S gives the best fit.

        That scatter depends on the number of parameters, so only these forms ask for it.
        """
        return self.needs_n_params


#: The seven forms, by name: the class of each, its paper, and the sizes that it needs.
FORMS: dict[str, FormSpec] = {
    "gaussian": FormSpec(
        class_name="Gaussian",
        student=False,
        value=lambda sizes: 1.0,
        spare_sims=None,
        needs_n_params=False,
        citation="",
        takes_weights=True,
    ),
    "hartlap": FormSpec(
        class_name="Hartlap",
        student=False,
        value=lambda sizes: hartlap_factor(sizes.n_sims, sizes.n_data),
        spare_sims=3,
        needs_n_params=False,
        citation="Hartlap et al. 2007 (arXiv:astro-ph/0608064)",
        rank=4,
        takes_weights=True,
    ),
    "percival_2014": FormSpec(
        class_name="Percival2014",
        student=False,
        value=_percival_2014,
        spare_sims=5,
        needs_n_params=True,
        citation="Percival et al. 2014 (arXiv:1312.4841) and Hartlap et al. 2007",
    ),
    "matching_gaussian": FormSpec(
        class_name="MatchingGaussian",
        student=False,
        value=_matching_gaussian,
        spare_sims=5,
        needs_n_params=True,
        citation="Percival et al. 2022, Eq. 56 (arXiv:2108.10402)",
    ),
    "t_distribution": FormSpec(
        class_name="TDistribution",
        student=True,
        value=lambda sizes: sizes.n_sims,
        spare_sims=1,
        needs_n_params=False,
        citation="Sellentin & Heavens 2016, Eq. 12 (arXiv:1511.05969)",
        rank=3,
        takes_weights=True,
    ),
    "matching_prior": FormSpec(
        class_name="MatchingPrior",
        student=True,
        value=_matching_prior,
        spare_sims=5,
        needs_n_params=True,
        citation="Percival et al. 2022, Eq. 54 (arXiv:2108.10402)",
        rank=1,
    ),
    "exact_coverage": FormSpec(
        class_name="ExactCoverage",
        student=True,
        value=_exact_coverage,
        spare_sims=1,
        needs_n_params=True,
        citation="Percival et al. 2022 (arXiv:2108.10402) for the family of priors, and "
        "covlike-cobaya for the exponent",
        rank=2,
        uses_region_dim=True,
    ),
}


def make_form(
    name: str,
    *,
    n_data: int,
    n_sims: int | None = None,
    n_params: int | None = None,
    region_dim: int = 1,
    prior_dof: float = 0,
) -> Form:
    """One of the seven forms, at given sizes.

    Parameters
    ----------
    name : str
        A key of `FORMS`, such as "matching_prior".
    n_data : int
        The number of data points, after cuts and compression.
    n_sims : int, optional
        The number of simulations behind the covariance. Only "gaussian" does without it.
    n_params : int, optional
        How many parameters the data constrain, for the forms that need it.
    region_dim : int
        For "exact_coverage": the dimension of the regions that are made exact.
    prior_dof : float
        The degrees of freedom of a prior on the covariance, which count as further simulations.

    Returns
    -------
    Form
        A `GaussianForm` or a `StudentForm`.

    Raises
    ------
    InputError
        If a size is missing or out of the form's range.
    """
    spec = FORMS[as_choice(name, "form", FORMS)]
    n_data = as_count(n_data, "n_data")
    region_dim = as_count(region_dim, "region_dim")
    n_sims = None if n_sims is None else as_count(n_sims, "n_sims", 2)
    n_params = None if n_params is None else as_count(n_params, "n_params", 0)
    # A prior on the covariance counts as further simulations.
    effective_sims = (n_sims or 0) + prior_dof
    check_n_sims(name, None if n_sims is None else int(effective_sims), n_data)
    if spec.needs_n_params:
        _check_n_params(spec, n_params, n_data, region_dim)
    value = float(spec.value(_Sizes(effective_sims, n_data, n_params or 0, region_dim)))
    if spec.student:
        scale = effective_sims - 1.0
        return StudentForm(name, n_data, n_sims, n_params, region_dim, exponent=value, scale=scale)
    return GaussianForm(name, n_data, n_sims, n_params, region_dim, factor=value)


def usable_forms(
    *, n_data: int, n_sims: int | None, n_params: int, region_dim: int = 1
) -> dict[str, Form]:
    """Every form that has enough simulations at these sizes, by name."""
    n_sims = None if n_sims is None else as_count(n_sims, "n_sims", 2)
    n_data = as_count(n_data, "n_data")
    return {
        name: make_form(
            name, n_data=n_data, n_sims=n_sims, n_params=n_params, region_dim=region_dim
        )
        for name, spec in FORMS.items()
        if spec.allows(n_sims, n_data)
    }


def check_n_sims(name: str, n_sims: int | None, n_data: int) -> None:
    """Refuse a number of simulations that is missing, or too small for the form ``name``."""
    spec = FORMS[name]
    if spec.allows(n_sims, n_data):
        return
    if n_sims is None:
        raise InputError(
            f"{spec.class_name} needs n_sims, the number of simulations behind the "
            "covariance. Add n_sims, or use Gaussian if the covariance has no noise."
        )
    raise InputError(
        f"the covariance has {n_data} points after cuts but comes from {n_sims} simulations. "
        f"{spec.class_name} needs at least {spec.fewest_sims(n_data)}. If you have the simulations "
        "themselves, use the class Calibrated (with weights, form: calibrated): it gives honest "
        "error bars even with fewer simulations than points. Otherwise cut the data (select), "
        "compress it (compression), or use TDistribution with a covariance_prior."
    )


def _check_n_params(spec: FormSpec, n_params: int | None, n_data: int, region_dim: int) -> None:
    if n_params is None:
        raise InputError(
            f"{spec.class_name} needs n_params, the number of parameters that these data "
            "constrain. Add n_params: a number, or in a run file auto, which counts the sampled "
            "parameters."
        )
    if not 1 <= n_params <= n_data:
        raise InputError(
            f"n_params is {n_params}, but {spec.class_name} needs from 1 to {n_data}, the number "
            "of data points after cuts. Set it to the number of parameters these data constrain."
        )
    if spec.uses_region_dim and region_dim > n_params:
        raise InputError(
            f"region_dim is {region_dim}, more than n_params = {n_params}. Use 1 for single "
            "error bars, or 2 for contours."
        )
