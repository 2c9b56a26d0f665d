"""The one way to evaluate a residual: ln L, χ², the normalisation, and the local linear form."""

from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from covlike_cobaya.core.frozen import read_only
from covlike_cobaya.core.local import LocalForm, SumOfSquares
from covlike_cobaya.core.prediction import Params, Predicted
from covlike_cobaya.core.summary import describe_form
from covlike_cobaya.stats import CovarianceFactor, Form, GaussianForm, ResidualLikelihood, factorize
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.covariance_prior import CovariancePosterior
from covlike_cobaya.stats.linear import Noise

if TYPE_CHECKING:
    from covlike_cobaya.core.likelihood import Likelihood


class Density:
    """Turns a residual into ln L, for one likelihood. A `Covariance` makes it.

    This class serves every covariance that is one fixed matrix. A covariance that changes with
    the parameters has a subclass, which passes on a typical matrix, and overrides `matrix`,
    `log_like` and `chi2`.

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

    Attributes
    ----------
    is_fixed : bool
        Whether ``matrix`` holds at every point, so that ``core`` gives ln L.
    is_form_of_chi2 : bool
        Whether there are no templates or further covariances either.
    """

    #: Whether it holds the data themselves, and so must be made anew for other data.
    holds_data = False
    #: Whether `core` is made at once, so that bad input is refused at start-up. A subclass that
    #: checks and factorises the matrix by itself can leave `core` until a fit asks for it.
    _makes_core_at_once = True
    #: What a ``covariance_prior`` gave, or None.
    posterior: CovariancePosterior | None = None
    #: Doubts about this choice of options, which do not stop a run.
    warnings: tuple[str, ...] = ()

    def __init__(
        self, like: "Likelihood", form: Form, matrix: Floats, factor: CovarianceFactor | None = None
    ) -> None:
        templates = like.templates
        self.form, self._matrix = form, read_only(matrix)
        self._templates, self._known = templates, like.known_covariance
        self._make_core = partial(
            ResidualLikelihood,
            form,
            matrix,
            known_covariance=like.known_covariance,
            templates=templates.vectors if templates else None,
            sigma=templates.sigma if templates else None,
            normalized=like.normalized and like.n_flat is not None,
            factor=factor,
            bins=like.dataset.bins,
        )
        if self._makes_core_at_once:
            self.core = self._make_core()
        # Found rather than declared, so that no new subclass can be taken for a fixed matrix.
        self.is_fixed = type(self).log_like is Density.log_like
        self._uncertain = like.prediction.uncertain
        self._has_more_terms = templates is not None or self._known is not None or self._uncertain
        self.is_form_of_chi2 = self.is_fixed and not self._has_more_terms

    @cached_property
    def core(self) -> ResidualLikelihood:
        """The formulas for this form and matrix, with all that is fixed factorised."""
        return self._make_core()

    def matrix(self, params: Params | None = None) -> Floats:
        """The covariance (n_data, n_data) that the form acts on, without any known one.

        Parameters
        ----------
        params : mapping, optional
            The point, for a covariance that depends on it.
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
        """
        if self.is_form_of_chi2 and predicted.templates is None and predicted.error is None:
            # The last line gives the same, but its checks would slow down every point of a chain.
            return self.form.log_like(self.core.factor.chi2(residual)) + self.core.offset
        return self.core.log_like(residual, predicted.templates, predicted.error)

    def chi2(self, residual: Floats, predicted: Predicted, params: Params) -> float:
        """The plain χ², with any flat-prior templates fitted.

        Parameters
        ----------
        residual, predicted, params
            As for `log_like`.
        """
        return self.core.chi2(residual, predicted.templates)

    def log_like_and_chi2(self, residual: Floats) -> tuple[float, float]:
        """`log_like` and `chi2` for the cost of one. It needs ``is_form_of_chi2``.

        Parameters
        ----------
        residual : array of shape (n_data,)
            The data minus the model.
        """
        chi2 = self.core.factor.chi2(residual)
        return self.form.log_like(chi2) + self.core.offset, chi2

    def reduce(self, residual: Floats) -> Floats:
        """Do the work on a residual that the covariance's parameters do not enter.

        Parameters
        ----------
        residual : array of shape (n_data,)
            The data minus the model. `log_like` and `chi2` take the result in its place.
        """
        return residual

    def local(self, residual: Floats, predicted: Predicted, params: Params | None) -> LocalForm:
        """This density near one residual, for a fit to take linear steps on.

        Parameters
        ----------
        residual, predicted
            As for `log_like`.
        params : mapping or None
            The point. None leaves any weights at 1.
        """
        form, matrix = self.core.form, self._local_matrix(residual, params)
        known = self._known_here(predicted, params)
        if self.is_fixed and predicted.error is None:
            noise = self._fixed_noise
        else:
            noise = Noise(matrix, known)
        rows, widths = self.templates_at(predicted)
        return LocalForm(form, matrix, known, noise, rows.T, widths, residual)

    def sum_of_squares(
        self, predicted: Predicted, params: Params, with_templates: bool = True
    ) -> SumOfSquares:
        """This density for many residuals at once, with the templates held as they are here.

        Parameters
        ----------
        predicted, params
            As for `log_like`.
        with_templates : bool
            False leaves them out, for a caller that takes them off the residuals itself.
        """
        rows, widths = self.templates_at(predicted)
        form, added, flat = self.core.form, self.added_scatter(predicted), rows[np.isinf(widths)]
        if not with_templates:
            added, flat = self._known, flat[:0]
        if self.is_fixed and added is None:
            factor = self.core.factor
        else:
            matrix = self.matrix(params)
            factor = factorize(matrix if added is None else matrix + added / form.covariance_factor)
        # Two Gaussians add up to a third. A Gaussian and a Student form have no simple sum.
        terms_merge = added is None or isinstance(form, GaussianForm)
        exact = self.is_fixed and predicted.error is None and terms_merge
        return SumOfSquares(form, factor, flat, exact)

    def templates_at(self, predicted: Predicted) -> tuple[Floats, Floats]:
        """The templates, one a row, and their priors' widths. There may be none.

        Parameters
        ----------
        predicted : Predicted
            The model at the point.
        """
        rows = self._template_rows(predicted)
        if self._templates is None or rows is None:
            return np.empty((0, len(predicted.mean))), np.empty(0)
        return rows, self._templates.widths(len(rows))

    def added_scatter(self, predicted: Predicted) -> Floats | None:
        """The covariance that the data have and the simulations lack, or None.

        It comes from the known covariance, and from templates with Gaussian priors.

        Parameters
        ----------
        predicted : Predicted
            The model at the point.
        """
        rows, widths = self.templates_at(predicted)
        gaussian = np.isfinite(widths)
        if not gaussian.any():
            return self._known
        scaled = rows[gaussian] * widths[gaussian, None]
        return add_covariances(scaled.T @ scaled, self._known)

    @property
    def logdet(self) -> float:
        """ln|S|, without any known covariance."""
        return self.core.factor.logdet

    def dropped_constant(self) -> tuple[float, str]:
        """What ``normalized: false`` leaves out of ln L: a number, and a name for any other part.

        A form that cannot be normalised lacks an infinite constant. That still cancels between
        two likelihoods which give it the same name.
        """
        form, logdet = self.core.form, self.core.logdet
        if form.can_normalize:
            return form.log_norm(logdet), ""
        return -logdet / 2, f"{form.formula} for {form.n_data} bins"

    def equivalent_chi2(self, log_like: float, predicted: Predicted, params: Params) -> float:
        """The χ² that lowers the form as far as ``log_like`` lies below a perfect fit's.

        Parameters
        ----------
        log_like : float
            What `log_like` gave at this point.
        predicted, params
            As for `log_like`.
        """
        perfect_fit = self.log_like(np.zeros_like(predicted.mean), predicted, params)
        n_flat = int(np.isinf(self.templates_at(predicted)[1]).sum())
        return self.form.after_flat_templates(n_flat).chi2_from(log_like - perfect_fit)

    @property
    def follows_hotelling(self) -> bool:
        """Whether `equivalent_chi2` has Hotelling's law. Any further term lowers it."""
        templates = self._templates
        only_flat = templates is None or templates.count == templates.n_flat
        return only_flat and self._known is None and not self._uncertain

    def summary(self, n_fitted: int) -> list[str]:
        """Lines for the log, which say what the form is and does.

        Parameters
        ----------
        n_fitted : int
            How many parameters and flat-prior templates the run fits.
        """
        return describe_form(self.form, n_fitted)

    @property
    def record(self) -> dict[str, Any]:
        """What a chain must store, beside the form and its sizes, to be reweighted later."""
        return {}

    def _template_rows(self, predicted: Predicted) -> Floats | None:
        """The fixed templates, or those that the model gave at this point."""
        if predicted.templates is None and self._templates:
            return self._templates.vectors
        return predicted.templates

    @cached_property
    def _fixed_noise(self) -> Noise:
        return Noise(self.core.factor, self._known)

    def _local_matrix(self, residual: Floats, params: Params | None) -> Floats:
        """The matrix on which ``core.form`` comes closest to this density, at this point."""
        return self.matrix(params)

    def _known_here(self, predicted: Predicted, params: Params | None) -> Floats | None:
        return add_covariances(self._known, predicted.error)


def add_covariances(first: Floats | None, second: Floats | None) -> Floats | None:
    """Their sum. Either may be absent."""
    if first is None:
        return second
    return first if second is None else first + second
