"""How the data scatter, and how well that is known. The kinds that come from simulations alone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from covlike_cobaya.core.dataset import Dataset, Options, read_further_covariance
from covlike_cobaya.core.prediction import Params, Predicted
from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_mapping, as_number
from covlike_cobaya.stats import (
    FORMS,
    CovarianceFactor,
    Form,
    ResidualLikelihood,
    StudentForm,
    apply_covariance_prior,
    make_form,
)
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.covariance_prior import CovariancePosterior

if TYPE_CHECKING:
    from covlike_cobaya.core.covariances.calibrated import CalibratedCovariance
    from covlike_cobaya.core.likelihood import Likelihood


class Density:
    """Turns a residual into ln L, for one likelihood. A `Covariance` makes it.

    This class serves every covariance that is one fixed matrix.

    Parameters
    ----------
    like : Likelihood
        Gives the templates, the known covariance and whether to normalise.
    form : stats.Form
        The rule that turns χ² into ln L.
    matrix : array of shape (n_data, n_data)
        The covariance that the form acts on.
    factor : stats.CovarianceFactor, optional
        Its factorisation, if that is at hand.
    """

    #: Whether it holds the data themselves, and so must be made anew for other data.
    holds_data = False
    #: What a ``covariance_prior`` gave, or None.
    posterior: CovariancePosterior | None = None
    #: Doubts about this choice of options, which do not stop a run.
    warnings: tuple[str, ...] = ()

    def __init__(
        self, like: "Likelihood", form: Form, matrix: Floats, factor: CovarianceFactor | None = None
    ) -> None:
        self.form, self._matrix, templates = form, matrix, like.templates
        self.core = ResidualLikelihood(
            form,
            matrix,
            known_covariance=like.known_covariance,
            templates=templates.vectors if templates else None,
            sigma=templates.sigma if templates else None,
            normalized=like.normalized and like.n_flat is not None,
            factor=factor,
            bins=like.dataset.bins,
        )

    def matrix(self, params: Params | None = None) -> Floats:
        """The covariance that the form acts on, without any known one.

        Parameters
        ----------
        params : mapping, optional
            The point, for a covariance that depends on it.

        Returns
        -------
        array of shape (n_data, n_data)
        """
        return self._matrix

    def log_like(
        self, residual: Floats, predicted: Predicted, params: Params, derived: Any = None
    ) -> float:
        """The logarithm of the likelihood.

        Parameters
        ----------
        residual : array of shape (n_data,)
            The data minus ``predicted.mean``.
        predicted : Predicted
            The model at this point, from `Likelihood.predict`.
        params : mapping
            The parameters' values, by name.
        derived : dict, optional
            Receives any derived parameters of the covariance.

        Returns
        -------
        float
        """
        return self.core.log_like(residual, predicted.templates, predicted.error)

    def chi2(self, residual: Floats, predicted: Predicted, params: Params) -> float:
        """The plain χ², with any flat-prior templates fitted.

        Parameters
        ----------
        residual, predicted, params
            As for `log_like`.

        Returns
        -------
        float
        """
        return self.core.chi2(residual, predicted.templates)


class Covariance(ABC):
    """A kind of covariance, as a part of a `Likelihood`."""

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters that the covariance depends on."""
        return ()

    @property
    def arrays(self) -> dict[str, Floats]:
        """The arrays that it holds, by the option that gave them, for the fingerprint."""
        return {}

    @property
    def calibration(self) -> "CalibratedCovariance | None":
        """The calibrated covariance that this is, or that it puts weights on; otherwise None."""
        return None

    def recalibrated(self, simulations: ArrayLike, groups: ArrayLike | None = None) -> "Covariance":
        """This covariance, with its `calibration`, if any, made again from other simulations.

        Parameters
        ----------
        simulations : array of shape (n_sims, n_data)
            In the space of the fit. They may be a fifth fewer than a calibration needs, so that
            some can be held out to test it.
        groups : int or array of shape (n_sims,), optional
            As for `stats.calibrate`.

        Returns
        -------
        Covariance
            For ``like.replace(simulations=simulations, covariance=...)``.
        """
        return self

    @abstractmethod
    def density(self, like: "Likelihood") -> Density:
        """Prepare all that does not depend on the parameters.

        Parameters
        ----------
        like : Likelihood
            The likelihood that this is a part of.

        Returns
        -------
        Density
        """


@dataclass(frozen=True)
class SampleCovariance(Covariance):
    """The data set's own covariance, under any of the seven forms."""

    def density(self, like: "Likelihood") -> Density:
        dataset, n_flat = like.dataset, like.n_flat
        assert dataset.covariance is not None
        # Until the templates are counted there is at least one, which lets bad sizes show early.
        added, region_dim = (1, 1) if n_flat is None else (n_flat, like.region_dim)
        form = make_form(
            like.form,
            n_data=len(dataset.data),
            n_sims=dataset.n_sims,
            n_params=None if like.n_params is None else like.n_params + added,
            region_dim=region_dim,
        )
        density = Density(like, form, dataset.covariance, dataset.factor)
        low_exponent = isinstance(form, StudentForm) and form.exponent < form.n_data
        if low_exponent and like.known_covariance is not None:
            density.warnings = (
                f"{FORMS[form.name].class_name} widens the error bars to allow for noise in the "
                "simulated covariance. If known_covariance is the larger part in many bins, there "
                "is less noise than it expects, and the error bars come out too wide. `covlike "
                "check` measures by how much, and the class Calibrated mends it.",
            )
        return density


@dataclass(frozen=True, eq=False)
class CovarianceWithPrior(Covariance):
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

    @property
    def arrays(self) -> dict[str, Floats]:
        return {"covariance_prior": self.mean}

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
        density = Density(like, joined.form, joined.covariance)
        density.posterior = joined
        return density


def read_sample_covariance(options: Options, dataset: Dataset) -> Covariance:
    """The covariance of a form class: with a prior if the options give one."""
    if options.get("covariance_prior") is None:
        return SampleCovariance()
    what, keys = "covariance_prior", ("covariance", "dof")
    spec = as_mapping(options[what], what, keys, ["covariance"])
    path, dof = options.get("path"), spec.get("dof", "auto")
    mean = read_further_covariance(spec["covariance"], f"{what}.covariance", dataset, path)
    return CovarianceWithPrior(
        mean, None if dof == "auto" else as_number(dof, f"{what}.dof, unless auto,", positive=True)
    )
