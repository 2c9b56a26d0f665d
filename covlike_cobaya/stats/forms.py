"""The seven forms: how χ² = rᵀS⁻¹r becomes ln L when S comes from simulations.

S is the sample covariance of ``n_sims`` simulations (divided by n = n_sims − 1), ``n_data``
counts the bins after cuts, and ``n_params`` the fitted parameters.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_choice, as_count
from covlike_cobaya.stats.form_families import Form, GaussianForm, StudentForm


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
