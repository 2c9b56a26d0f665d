"""The sample covariance of the simulations, alone or joined with an approximate one."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from covlike_cobaya.core.covariances.base import Covariance, Wording, remedy_of
from covlike_cobaya.core.dataset import Dataset, Options, read_further_covariance
from covlike_cobaya.core.density import Density
from covlike_cobaya.core.frozen import FrozenArrays
from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_mapping, as_number
from covlike_cobaya.stats import FORMS, Form, StudentForm, apply_covariance_prior, make_form
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.covariance_prior import CovariancePosterior
from covlike_cobaya.stats.measured_coverage import WITH_PRIOR

if TYPE_CHECKING:
    from covlike_cobaya.core.likelihood import Likelihood


@dataclass(frozen=True)
class SampleCovariance(Covariance):
    """The data set's own covariance, under any of the seven forms."""

    is_sample = True
    has_chi2_law = True
    has_alternatives = True

    def density(self, like: "Likelihood") -> Density:
        dataset, form = like.dataset, _form_of(like)
        assert dataset.covariance is not None
        density = Density(like, form, dataset.covariance, dataset.factor)
        widens_much = isinstance(form, StudentForm) and form.exponent < form.n_data
        if widens_much and like.known_covariance is not None:
            density.warnings = (
                f"{FORMS[form.name].class_name} widens the error bars to allow for noise in the "
                "simulated covariance. If known_covariance is the larger part in many bins, there "
                "is less noise than it expects, and the error bars come out too wide. `covlike "
                "check` measures by how much, and the class Calibrated mends it.",
            )
        return density

    def form_in_theory(self, like: "Likelihood", sampled: Collection[str]) -> Form:
        return like.density.form

    def wording(self, like: "Likelihood") -> Wording:
        return Wording(key=like.form, label=FORMS[like.form].class_name)


def _form_of(like: "Likelihood") -> Form:
    """The likelihood's form at its sizes. Flat-prior templates count as fitted parameters."""
    n_flat, region_dim = like.n_flat, like.region_dim
    if n_flat is None:
        # The templates are not counted yet. There is at least one, so bad sizes can show early.
        n_flat, region_dim = 1, 1
    return make_form(
        like.form,
        n_data=len(like.dataset.data),
        n_sims=like.dataset.n_sims,
        n_params=None if like.n_params is None else like.n_params + n_flat,
        region_dim=region_dim,
    )


@dataclass(frozen=True, eq=False)
class CovarianceWithPrior(FrozenArrays, Covariance):
    """The sample covariance joined with an approximate one (Hall & Taylor, arXiv:1807.06875).

    Attributes
    ----------
    mean : array of shape (n_data, n_data)
        The approximate covariance, in the space of the fit.
    dof : float or None
        The prior's degrees of freedom, which say how far to trust it. None takes the likeliest.
    """

    mean: Floats
    dof: float | None = None

    _frozen = ("mean",)
    has_alternatives = True

    def density(self, like: "Likelihood") -> Density:
        dataset = like.dataset
        if like.form != "t_distribution":
            raise InputError(
                f"covariance_prior cannot be used with {FORMS[like.form].class_name}, which has a "
                "prior or correction of its own. Use TDistribution, or remove covariance_prior."
            )
        if dataset.n_sims is None:
            raise InputError("covariance_prior needs n_sims beside the covariance. Add it.")
        sample = np.asarray(dataset.covariance)
        joined = apply_covariance_prior(sample, dataset.n_sims, self.mean, self.dof, dataset.bins)
        return _DensityWithPrior(like, joined)

    @property
    def arrays(self) -> dict[str, Floats]:
        return {"covariance_prior": self.mean}

    @property
    def approximate(self) -> Floats:
        return self.mean

    @property
    def held_out_options(self) -> dict[str, Any]:
        return {"prior_covariance": self.mean, "prior_dof": self.dof}

    def fewest_simulations(self, n_data: int) -> int:
        return 2

    def wording(self, like: "Likelihood") -> Wording:
        note = (
            "With a covariance_prior, neither the coverage from theory nor the F test applies. "
            "Its held-out coverage is fair only if the prior was made without these simulations."
        )
        return Wording(
            key=WITH_PRIOR,
            label="TDistribution + covariance_prior",
            notes=(note,),
            remedy=remedy_of("a closer covariance_prior"),
            on_changing_form=", and no covariance_prior",
            on_calibrating="Give it your covariance_prior's matrix as the option approximate.",
        )


class _DensityWithPrior(Density):
    """The t-distribution on the joined covariance. Only what it says of itself differs."""

    posterior: CovariancePosterior

    def __init__(self, like: "Likelihood", posterior: CovariancePosterior) -> None:
        super().__init__(like, posterior.form, posterior.covariance)
        self.posterior = posterior

    @property
    def follows_hotelling(self) -> bool:
        return False

    def summary(self, n_fitted: int) -> list[str]:
        form, posterior = self.form, self.posterior
        return [
            f"TDistribution: n_sims = {form.n_sims}, n_data = {form.n_data}; {form.formula}.",
            f"covariance_prior has dof = {posterior.dof:.6g} and gives {posterior.prior_share:.0%} "
            "of the covariance, so the error bars rest on it.",
            f"Please cite {FORMS[form.name].citation} and Hall & Taylor (arXiv:1807.06875).",
        ]

    @property
    def record(self) -> dict[str, Any]:
        return {"prior_dof": float(self.posterior.dof)}


def read_sample_covariance(options: Options, dataset: Dataset) -> Covariance:
    """The covariance of a form class: with a prior if the options give one."""
    if options.get("covariance_prior") is None:
        return SampleCovariance()
    spec = as_mapping(
        options["covariance_prior"], "covariance_prior", ("covariance", "dof"), ["covariance"]
    )
    mean = read_further_covariance(
        spec["covariance"], "covariance_prior.covariance", dataset, options.get("path")
    )
    dof = spec.get("dof", "auto")
    if dof == "auto":
        return CovarianceWithPrior(mean)
    dof = as_number(dof, "covariance_prior.dof, unless auto,", positive=True)
    return CovarianceWithPrior(mean, dof)
