"""Two simpler pictures of a `Density`, which fits use in its place.

`LocalForm` is the Gaussian that touches it at one residual, so that a fit can take linear steps.
`SumOfSquares` evaluates many residuals in one matrix product.
"""

from functools import cached_property

import numpy as np

from covlike_cobaya.stats import CovarianceFactor, Form
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.least_squares import LeastSquares
from covlike_cobaya.stats.linear import Noise

#: The templates' amplitudes and the Gaussian's weights depend on each other. So many rounds of
#: finding each from the other settle both.
_ROUNDS = 5


def chi2_with_known(noise: Noise, white: Floats) -> float:
    """The χ² of a whitened residual against the sum of both covariances, with no correction."""
    return float(white**2 @ (1 / (1 + noise.known)))


class LocalForm:
    """A density near one residual: one form, one covariance, and the templates at their best.

    Attributes
    ----------
    form, matrix : Form, array of shape (n_data, n_data)
        The form, and the covariance that it acts on at this point.
    known : array of shape (n_data, n_data), or None
        All that is added with no correction: the known covariance, and an emulator's error.
    noise : Noise
        The coordinates in which ``matrix`` is the identity and ``known`` is diagonal.
    templates, widths, amplitudes
        The templates, one a column; their priors' widths (inf for flat); and their best values.
    residual, white : arrays of shape (n_data,)
        The data minus the model and the templates, and the same in the coordinates of ``noise``.
    """

    def __init__(
        self,
        form: Form,
        matrix: Floats,
        known: Floats | None,
        noise: Noise,
        templates: Floats,
        widths: Floats,
        residual: Floats,
    ) -> None:
        self.form, self.matrix, self.known, self.noise = form, matrix, known, noise
        self.templates, self.widths = templates, widths
        # Equal weights cancel from a fit with flat priors, so such a fit needs no rounds.
        self._template_weights: Floats = np.ones(len(residual))
        if templates.size and (known is not None or np.isfinite(widths).any()):
            for _ in range(_ROUNDS):
                _, white = self.fit_templates(residual, templates)
                self._template_weights = noise.weights(form, white)
        self.amplitudes, self.white = self.fit_templates(residual, templates)
        self.residual = residual - templates @ self.amplitudes

    @cached_property
    def weights(self) -> Floats:
        """The inverse variances, for ``white``, of the Gaussian that has the form's slope here."""
        return self.noise.weights(self.form, self.white)

    @property
    def chi2(self) -> float:
        """The χ² of ``residual`` against ``matrix`` + ``known``, with no correction."""
        return chi2_with_known(self.noise, self.white)

    def fit_templates(self, residual: Floats, templates: Floats) -> tuple[Floats, Floats]:
        """The best amplitudes of templates (columns), and the whitened residual that they leave."""
        white = self.noise.whiten(residual)
        if not templates.size:
            return np.empty(0), white
        white_templates = self.noise.whiten(templates)
        roots = np.sqrt(self._template_weights)
        fit = LeastSquares(white_templates * roots[:, None], self.widths)
        amplitudes = fit.best(white * roots)
        return amplitudes, white - white_templates @ amplitudes

    def cost(self, residual: Floats, templates: Floats) -> float:
        """Minus ln L of another residual under this Gaussian, with the templates fitted to it."""
        amplitudes, white = self.fit_templates(residual, templates)
        with np.errstate(over="ignore"):
            from_priors = ((amplitudes / self.widths) ** 2).sum()
            return (self.weights @ white**2 + from_priors) / 2


class SumOfSquares:
    """A density as a form of one χ², for many residuals at once.

    Attributes
    ----------
    exact : bool
        Whether `log_like` is the density's own, less a constant, for as long as the templates
        stay the same. If not, the squares are only a measure of distance.
    form : Form
        What turns a sum of squares into ln L.
    """

    def __init__(
        self, form: Form, factor: CovarianceFactor, flat_templates: Floats, exact: bool
    ) -> None:
        self._factor, self.exact = factor, exact
        self._flat = LeastSquares(factor.whiten(flat_templates.T))
        self.form = form.after_flat_templates(len(flat_templates))

    def whiten(self, residuals: Floats) -> Floats:
        """Rows (n, n_data) in units of the noise, less what flat-prior templates can absorb."""
        return self._flat.residual(self._factor.whiten(residuals.T)).T

    def log_like(self, white: Floats) -> Floats:
        """ln L of each row that `whiten` gave."""
        return self.form.log_like(np.einsum("ij,ij->i", white, white))
