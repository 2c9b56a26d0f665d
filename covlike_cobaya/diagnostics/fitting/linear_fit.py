"""One likelihood's part in a best fit. Every command takes its figures from here."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from covlike_cobaya.core import CalibratedCovariance, Covariance, Likelihood, SampleCovariance
from covlike_cobaya.core.local import chi2_with_known
from covlike_cobaya.diagnostics.fitting.terms import Term
from covlike_cobaya.diagnostics.parallel.model import Evaluation
from covlike_cobaya.stats import Form, chi2_law
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.goodness import BAD_FIT, LEAST_DOF, FitQuality
from covlike_cobaya.stats.joint import LEAST_SHARE, JointPosterior, LinearData
from covlike_cobaya.stats.least_squares import LeastSquares
from covlike_cobaya.stats.linear import Noise

if TYPE_CHECKING:
    from covlike_cobaya.diagnostics.fitting.best_fit import BestFit

#: Above this `LinearFit.nonlinearity`, figures from a linear fit come with a warning.
TOO_NONLINEAR = 0.5
#: An emulator's error below this share of the variance, in every direction, is ignored.
_NEGLIGIBLE = 0.01


@dataclass(frozen=True, eq=False)
class Combinations:
    """Independent combinations of the parameters, those that one data set measures best first."""

    #: Shape (n_sampled + n_amplitudes, k). Each column is one σ of the whole posterior.
    directions: Floats
    #: Shape (n_data, k): how this data set's model changes along each.
    slopes: Floats
    #: Shape (k,): the part of the precision that comes from these data, from 0 to 1. The rest is
    #: from priors and other likelihoods.
    shares: Floats

    def split(self, least_share: float = 0.5) -> tuple[Floats, Floats | None]:
        """What these data constrain, and what the priors and other likelihoods fix.

        Returns
        -------
        jacobian
            Shape (n_data, p): the slopes of the combinations with at least this share.
        covariance
            Shape (n_data, n_data): how the model scatters when the others vary as the priors and
            other likelihoods allow. None if there are no others.
        """
        own = self.shares >= least_share
        root = self.slopes[:, ~own] / np.sqrt(1 - self.shares[~own])
        return self.slopes[:, own], root @ root.T if root.size else None


@dataclass(frozen=True, eq=False)
class Neighbour:
    """The run at a point near the best fit, and the move there, with the templates' amplitudes."""

    at: Evaluation
    move: Floats


@dataclass(frozen=True, eq=False)
class LinearFit:
    """``best_fit[name]``: one data set, with its model taken as linear about the best fit.

    `Corrected` shows its χ² but no residuals. So it has no `term`, nor anything that needs one.
    """

    best_fit: "BestFit"
    name: str

    @property
    def wrapped(self) -> bool:
        """Whether it is another package's likelihood, under `Corrected`."""
        return self.name not in self.best_fit.terms

    @property
    def term(self) -> Term:
        return self.best_fit.terms[self.name]

    @property
    def likelihood(self) -> Likelihood:
        return self.term.likelihood

    @property
    def covariance(self) -> Covariance:
        return SampleCovariance() if self.wrapped else self.likelihood.covariance

    @property
    def jacobian(self) -> Floats:
        """The model's derivatives by the sampled parameters and by every template's amplitude."""
        return self.best_fit.tangent.jacobians[self.name]

    @property
    def data(self) -> LinearData:
        """The form, and the residual and `jacobian` in units of the noise."""
        return self.best_fit.tangent.joint.data[self._index]

    @property
    def n_data(self) -> int:
        return self.data.form.n_data

    @property
    def n_sims(self) -> int | None:
        return self.data.form.n_sims if self.wrapped else self.likelihood.dataset.n_sims

    @property
    def has_known(self) -> bool:
        """Whether a known covariance is added, or an emulator's error that is not negligible."""
        given = not self.wrapped and self.likelihood.known_covariance is not None
        return bool(self.data.noise.known.max() > (0 if given else _NEGLIGIBLE))

    @property
    def has_formulas(self) -> bool:
        """False if noisy and known covariances are mixed, as no formula covers their sum."""
        return not (self.has_known and self.n_sims)

    @property
    def own_calibration(self) -> CalibratedCovariance | None:
        """The calibrated covariance, if that is the likelihood's, with no weights on it."""
        calibration = self.covariance.calibration
        return calibration if calibration is self.covariance else None

    @cached_property
    def constrained(self) -> Floats:
        """The combinations, one a column, that these data measure best: as many as they fit."""
        return self.best_fit.tangent.joint.constrained(self._index)

    @property
    def n_constrained(self) -> int:
        return self.constrained.shape[1]

    @property
    def n_fitted(self) -> float:
        """How many parameters these data fit. It is fractional where they share the fit."""
        return float(self._posterior.shares[self._index])

    @property
    def fits_nothing(self) -> bool:
        """Whether no parameter or template changes its model, as in a null test."""
        return not len(self.combinations.shares)

    @property
    def shares_the_fit(self) -> bool:
        """Whether priors or other likelihoods help to measure what these data measure."""
        _, shares = self.best_fit.tangent.joint.shares(self._index)
        return bool((1 - shares[: self.n_constrained]).sum() > LEAST_SHARE)

    @cached_property
    def combinations(self) -> Combinations:
        """Every combination that reaches these data, with their share in measuring it."""
        directions, shares = self.best_fit.tangent.joint.shares(self._index)
        return Combinations(directions, self.jacobian @ directions, shares)

    @property
    def error_bars(self) -> Floats:
        """The sampled parameters' standard deviations, with priors and other likelihoods."""
        return self._posterior.sigma[: len(self.best_fit.names)]

    def under(self, form: Form, matrix: Floats | None = None) -> "LinearFit":
        """The same fit under another form, and perhaps another covariance. No model is called."""
        data = replace(self.data, form=form)
        if matrix is not None:
            noise = Noise(matrix, self.term.local.known)
            white, slopes = noise.whiten(self.term.residual), noise.whiten(self.jacobian)
            data = LinearData(form, noise, white, slopes)
        tangent = self.best_fit.tangent
        data_sets = list(tangent.joint.data)
        data_sets[self._index] = data
        tangent = replace(tangent, joint=replace(tangent.joint, data=data_sets))
        return replace(self.best_fit, tangent=tangent)[self.name]

    def fit_rows(self, rows: Floats, matrix: Floats | None = None) -> Floats:
        """The `constrained` combinations fitted to each row (mock), as (n_rows, n_constrained).

        The fits are weighted by ``matrix``, or else by the likelihood's own covariances.
        """
        noise = self.data.noise if matrix is None else Noise(matrix)
        sigma = np.sqrt(1 + noise.known)[:, None]
        slopes = noise.whiten(self.jacobian @ self.constrained) / sigma
        return LeastSquares(slopes).best(noise.whiten(rows.T) / sigma).T

    def goodness(
        self, measured: CalibratedCovariance | None = None, tail_width: float = 1.0
    ) -> FitQuality:
        """Whether the model fits these data.

        Parameters
        ----------
        measured
            A calibration for this very fit. A calibrated likelihood is judged against its
            held-out simulations, and without it only a gross misfit is found.
        tail_width
            How much more widely than Gaussian ones the simulations' χ² scatter. That makes both
            extremes commoner than a formula says, so a fit must be further out to be rejected.
        """
        quality = self._quality_of_chi2(measured, tail_width)
        if self.wrapped:
            return quality
        # A template can hide a misfit from χ², at an amplitude that its own prior rules out.
        pulls = np.abs(self.term.amplitudes / self.term.widths)
        if pulls.size and 2 * stats.norm.sf(pulls.max()) * pulls.size < BAD_FIT:
            return replace(quality, rejected=True, template_pull=float(pulls.max()))
        return quality

    def nonlinearity(self, neighbours: list[Neighbour | None]) -> float | None:
        """The largest `departure` at `BestFit.neighbours`; None if none could be computed."""
        if not neighbours:  # With no free parameter, nothing can bend.
            return 0.0
        return max((self.departure(each) for each in neighbours if each), default=None)

    def departure(self, neighbour: Neighbour) -> float:
        """How far the model at a point lies from its tangent, in σ of the data."""
        term, move = self.term, neighbour.move
        real = term.residual_at(neighbour.at, move[self._amplitude_columns])
        linear = term.residual - self.jacobian @ move
        return math.sqrt(term.local.weights @ term.local.noise.whiten(real - linear) ** 2)

    @property
    def _index(self) -> int:
        return self.best_fit.data_sets.index(self.name)

    @cached_property
    def _posterior(self) -> JointPosterior:
        return self.best_fit.tangent.joint.posterior(self._index)

    @property
    def _amplitude_columns(self) -> slice:
        """Where this likelihood's templates stand among the columns of `jacobian`."""
        earlier = list(self.best_fit.terms.values())[: self._index]
        start = len(self.best_fit.names) + sum(len(term.widths) for term in earlier)
        return slice(start, start + len(self.term.widths))

    def _quality_of_chi2(
        self, measured: CalibratedCovariance | None, tail_width: float
    ) -> FitQuality:
        own = self.own_calibration
        if own and own.for_any_model and self.fits_nothing:
            # Nothing was fitted to its held-out simulations either, so they give the law of χ².
            known = {"known_covariance": self.term.local.known}
            measured = replace(own, arguments={**own.arguments, **known})
        if own and measured:
            chi2, _ = measured.fit_quality(self._unpulled_residual())
            return measured.chi2_law.judge(chi2, self.n_data - measured.jacobian.shape[1])
        chi2 = chi2_with_known(self.data.noise, self.data.white)
        n_fitted = round(self.n_fitted, 2)
        dof = round(self.n_data - n_fitted, 2)
        threshold = stats.norm.sf(tail_width * stats.norm.isf(BAD_FIT))
        too_good = self._is_too_good(threshold)
        if not (self.covariance.has_chi2_law and self.has_formulas):
            return FitQuality(chi2, dof, None, bool(self.term.grossly_misfits), too_good)
        if dof < LEAST_DOF:
            return FitQuality(chi2, dof, None, False, too_good)
        law = chi2_law(n_data=self.n_data, n_sims=self.n_sims, n_params=n_fitted)
        p_value, test = float(law.sf(chi2)), "F test" if self.n_sims else "chi-squared test"
        return FitQuality(chi2, dof, p_value, bool(p_value < threshold), too_good, test, law)

    def _unpulled_residual(self) -> Floats:
        """The residual, with the parameters where priors and other data alone would put them.

        Held-out simulations are fitted only in the combinations that this likelihood mostly sets.
        To compare with them, its pull on all the other combinations is taken back.
        """
        shares = self.combinations.shares
        pull = self.data.pull @ self.combinations.directions
        set_by_others = shares < LEAST_SHARE
        move_back = np.zeros(len(shares))
        move_back[set_by_others] = pull[set_by_others] / (1 - shares[set_by_others])
        return self.term.residual + self.combinations.slopes @ move_back

    def _is_too_good(self, chance: float) -> bool:
        """Whether χ² is too small to be chance.

        We assume few degrees of freedom, so a false alarm is rare. Any known covariance is left
        out, as it is often an allowance that the data do not use.
        """
        white, slopes = self.data.white, self.data.slopes
        n_felt = slopes.any(axis=0).sum()
        directions, shares = self.best_fit.tangent.joint.shares(self._index)
        measured = directions[:, shares >= LEAST_SHARE]
        n_taken = max(min(2 * self.n_fitted, n_felt), measured.shape[1])
        if self.n_data - n_taken < LEAST_DOF:
            return False
        least_chi2 = LeastSquares(slopes @ measured).chi2(white)
        # Only the sample covariance has an exact law. For any other, χ² must be far below it.
        n_sims, margin = (self.n_sims, 0.9) if self.covariance.is_sample else (None, 0.4)
        law = chi2_law(n_data=self.n_data, n_sims=n_sims, n_params=n_taken)
        return bool(least_chi2 < min(law.ppf(chance), margin * law.median()))
