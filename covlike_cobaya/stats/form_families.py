"""What a form answers, and its two families: Gaussian and Student.

A form turns χ² = rᵀS⁻¹r into ln L, where S is the sample covariance. Each of the seven in forms.py
is one of these families, with a factor or an exponent of its own.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtri, fdtri

from covlike_cobaya.errors import InputError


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
