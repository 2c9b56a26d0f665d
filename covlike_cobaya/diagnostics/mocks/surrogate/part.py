"""One likelihood on the surrogate, with one mock as its data: ln L for many points at once."""

from dataclasses import replace

import numpy as np
from cobaya.model import Model

from covlike_cobaya import core
from covlike_cobaya.core.density import add_covariances
from covlike_cobaya.core.prediction import Params
from covlike_cobaya.diagnostics.mocks.surrogate.stand_in import StandIn
from covlike_cobaya.stats.arrays import Floats, Mask

#: Where ln L is found point by point, so many are predicted at a time, to save memory.
_BATCH = 500


class Part:
    """The likelihood ``like``, with a ``stand_in`` for its model. ``params`` are the centre's.

    Attributes
    ----------
    linear : list of int
        The linear parameters that it depends on, by their positions among the sampled ones.
    widths : array
        The priors' widths of the templates whose amounts it must be given. It has none if it can
        integrate its templates out for many points at once, or must go point by point anyway.
    form : stats.Form
        What turns the sum of squares of a residual into ln L, exactly or roughly.
    """

    def __init__(
        self, like: core.Likelihood, stand_in: StandIn, model: Model, params: Params
    ) -> None:
        at = stand_in.centre
        if at.error is not None:  # An emulator's is held fixed, and so factorised only once.
            known = add_covariances(like.known_covariance, at.error)
            like = like.replace(known_covariance=known, covariance=like.covariance.untied())
            at = replace(at, error=None)
        self._like, self._stand_in = like, replace(stand_in, centre=at)
        self._model, self._params = model, params

        density = like.counted(at).density
        squares = density.sum_of_squares(at, params)
        self._is_exact = squares.exact and stand_in.templates is None
        # The templates' coefficients have the shape (n_terms, n_templates, n_data).
        templates: Floats = np.empty((1, 0, len(at.mean)))
        self.widths: Floats = np.empty(0)
        if not self._is_exact:
            bare = density.sum_of_squares(at, params, with_templates=False)
            if bare.exact:
                squares, self._is_exact = bare, True
                rows, self.widths = density.templates_at(at)
                templates = stand_in.templates.coefficients if stand_in.templates else rows[None]
        self.form = squares.form

        # We whiten the coefficients and not each prediction. A point then costs matrix products.
        mean = stand_in.mean.coefficients
        residual = np.vstack([like.dataset.data - mean[0], -mean[1:]])  # term 0 is the constant
        white = squares.whiten(np.vstack([residual, *templates]))
        # They span no more dimensions than there are of them.
        white = np.asarray(np.linalg.qr(white.T, mode="r")).T
        white_residual, self._templates = np.split(white, [len(residual)])
        self._templates = self._templates.reshape(len(templates), len(self.widths), white.shape[1])

        factors = stand_in.mean.linear_factors
        self.linear = sorted(set(factors[factors >= 0].tolist()))
        # The terms and coefficients of the residual, and then of the model's slope in each of them.
        self._polynomials = [(factors < 0, white_residual[factors < 0])]
        self._polynomials += [(factors == i, -white_residual[factors == i]) for i in self.linear]

    def vectors(self, points: Floats) -> Floats:
        """At each point, whitened vectors of shape (1 + n_linear + n_templates, n_dimensions).

        The first is the residual with the linear parameters at the centre, and with no templates.
        Then come the model's slopes in those parameters, and the templates.
        """
        terms = self._stand_in.mean.terms_without_linear_factors(points)
        n_first = len(self._polynomials)
        vectors = np.empty((len(points), n_first + len(self.widths), self._templates.shape[2]))
        for i, (own_terms, coefficients) in enumerate(self._polynomials):
            np.matmul(terms[own_terms].T, coefficients, out=vectors[:, i])
        changing = self._stand_in.templates
        if changing is not None and len(self.widths):
            vectors[:, n_first:] = np.tensordot(changing.terms(points).T, self._templates, 1)
        else:
            vectors[:, n_first:] = self._templates[0]
        return vectors

    def weight(self, chi2: Floats) -> Floats:
        """By how much the data count where they have this χ², beside a Gaussian prior."""
        return -2 * (self.form.log_like(chi2 + 1) - self.form.log_like(chi2))

    def log_like(self, points: Floats, residuals: Floats, is_wanted: Mask) -> Floats:
        """ln L less a constant, from whitened ``residuals``. It may be 0 where it is not wanted."""
        if self._is_exact:
            return self.form.log_like(np.einsum("ij,ij->i", residuals, residuals))
        logs, wanted = np.zeros(len(points)), np.flatnonzero(is_wanted)
        for start in range(0, len(wanted), _BATCH):
            batch = wanted[start : start + _BATCH]
            for i, predicted in zip(batch, self._stand_in.predict(points[batch]), strict=True):
                params = self._params
                # Only a covariance reads the parameters, once there is a prediction.
                if self._like.covariance.parameters:
                    params = {**params, **self._model.parameterization.to_input(points[i])}
                logs[i] = self._like.log_like(params, predicted)
        return logs
