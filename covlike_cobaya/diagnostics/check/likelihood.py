"""The figures for one likelihood of a run: error bars and coverage by form, and the fit."""

from typing import Any

import numpy as np
from scipy import stats

from covlike_cobaya.core import CalibratedCovariance, EmulatedCovariance, WeightedCovariance
from covlike_cobaya.diagnostics.check import calibration
from covlike_cobaya.diagnostics.check.bins import condition_number, fitted_bins
from covlike_cobaya.diagnostics.check.notes import ON_CALIBRATED, notes_on_covariance
from covlike_cobaya.diagnostics.check.results import (
    CALIBRATED,
    EMULATED,
    WEIGHTED,
    FitQuality,
    FormResult,
    LikelihoodCheck,
    SimulationTests,
)
from covlike_cobaya.diagnostics.check.simulations import Pool, Settings, Trials, first_of_each_group
from covlike_cobaya.diagnostics.fitting import BestFit
from covlike_cobaya.diagnostics.fitting.terms import BAD_FIT, Term
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.stats import (
    FORMS,
    Form,
    chi2_law,
    error_bar_inflation,
    expected_coverage,
)
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.coverage import usable_forms
from covlike_cobaya.stats.gaussianity import LEAST_SIMS
from covlike_cobaya.stats.held_out import WITH_PRIOR
from covlike_cobaya.stats.joint import LinearData
from covlike_cobaya.stats.linear import Noise

#: Forms agree if their error bars are within this ratio.
_AGREE = 1.02
#: An emulator's error below this share of the variance, in every direction, is ignored.
_NEGLIGIBLE = 0.01
#: Calibrating is not tried if the simulations widen the error bars by less than this percentage.
_LITTLE_TO_GAIN = 8


def check_likelihood(fit: BestFit, name: str, settings: Settings) -> LikelihoodCheck:
    """All the figures for the likelihood ``name``, which is one of the fit's data sets."""
    return _Checker(fit, name, settings).result()


class _Checker:
    def __init__(self, fit: BestFit, name: str, settings: Settings) -> None:
        self.fit, self.name, self.settings = fit, name, settings
        self.index, self.joint = fit.data_sets.index(name), fit.tangent.joint
        #: None under Corrected, which shows its χ² but no residuals.
        self.term = term = fit.terms.get(name)
        self.data = self.joint.data[self.index]
        form = self.data.form
        self.n_data, self.n_sims = (
            form.n_data,
            term.likelihood.dataset.n_sims if term else form.n_sims,
        )
        self.used = _kind(term) or form.name
        self.combinations = self.joint.constrained(self.index)
        self.count = self.combinations.shape[1]
        self.n_params = form.n_params if FORMS[form.name].needs_n_params else None
        self.told = self.n_params or max(self.count, 1)
        given = term is not None and term.likelihood.known_covariance is not None
        self.has_known = bool(self.data.noise.known.max() > (0 if given else _NEGLIGIBLE))
        widest = min(term.likelihood.region_dim if term else form.region_dim, self.count, self.told)
        self.region_dim = 1 if self.has_known else max(widest, 1)
        #: Whether the covariance is a sample covariance alone, or exact: then theory applies.
        self.plain = self.used in FORMS and not (self.has_known and self.n_sims)
        self.share = float(self.joint.posterior(self.index).shares[self.index])
        self.notes = notes_on_covariance(term.likelihood, self.used) if term else []
        self.calibration = term.likelihood.covariance.calibration if term else None

    def result(self) -> LikelihoodCheck:
        term, pool, bins = self.term, self._pool(), fitted_bins(self.term) if self.term else None
        trials = self._trials(pool)
        # Held-out fits have no weights. On the sample covariance they only test the simulations.
        tested = CALIBRATED if self.calibration else self.used
        shown = None if tested == WEIGHTED else trials
        if tested == WEIGHTED:
            tested = "t_distribution"
        measured, forms = shown and shown.measure(self.settings.level), self._compare_forms(shown)
        tests = pool.test(bins.bins, trials, tested) if pool and bins else None
        sigmas = np.array([list(row.sigma.values()) for row in forms.values() if row])
        agree = len(sigmas) >= len(FORMS) and (sigmas.max(0) <= _AGREE * sigmas.min(0)).all()
        inflation, fresh, instead, gain = self._inflation(), None, None, None
        if pool and self.used == CALIBRATED and (fresh := self._calibrate_afresh()):
            gain = self._gain(calibration.error_bars_under(self.fit, self.name, fresh), forms)
        elif pool and self._could_gain(inflation) and (instead := self._row_of_calibrated()):
            gain = self._gain(np.array(list(instead.sigma.values())), forms)
        quality, too_good, law = self._goodness_of_fit(tests, fresh)
        prior = term.likelihood.density.posterior if term else None
        keys = "n_sims", "n_held_out", "n_splits"
        return LikelihoodCheck(
            form=self.used,
            n_sims=self.n_sims,
            n_data=self.n_data,
            n_params=self.n_params,
            n_constrained=self.count,
            n_flat_templates=int(np.isinf(term.widths).sum()) if term else 0,
            region_dim=self.region_dim,
            inflation_percent=inflation,
            condition_number=condition_number(term) if term else None,
            compression_uses_simulations=bool(
                term and term.likelihood.dataset.compression_uses_simulations
            ),
            covariance_prior={"dof": prior.dof, "share": prior.prior_share} if prior else None,
            forms=forms,
            with_calibrated=instead,
            held_out={key: getattr(measured, key) for key in keys} if measured else None,
            fit=quality,
            fit_too_good=too_good,
            gaussianity=tests,
            halves=pool.halves() if pool else None,
            forms_agree=bool(agree),
            calibration_gain_percent=gain,
            calibration=calibration.kind_of(term.likelihood.covariance) if term else None,
            n_groups=len(pool.firsts) if pool else None,
            correlated_simulations=term.likelihood.correlated_simulations if term else None,
            wrapped=term is None,
            notes=self.notes,
            bins=bins,
            chi2_law=law,
        )

    def _pool(self) -> Pool | None:
        dataset = self.term.likelihood.dataset if self.term else None
        untested = "so coverage is from theory only and Gaussianity is not tested."
        if self.used == EMULATED:
            return None
        if self.n_sims is None:
            note = (
                "There is no n_sims, so the covariance is taken as exact and only Gaussian applies."
            )
        elif dataset is None:
            note = (
                f"Corrected sees the wrapped likelihood's chi2 but not its simulations, {untested}"
            )
        elif dataset.simulations is None:
            note = f"The covariance comes without its simulations, {untested} Give simulations."
        elif dataset.measurement.resampling == "bootstrap":
            note = (
                "Bootstrap resamplings share their patches, and none can serve as independent "
                f"data, {untested}"
            )
        elif len(first_of_each_group(dataset)) < LEAST_SIMS:
            note = f"There are fewer than {LEAST_SIMS} independent simulations, {untested}"
        else:
            return Pool(self.fit, self.name, self.combinations, self.settings)
        self.notes.append(note)
        return None

    def _trials(self, pool: Pool | None) -> Trials | None:
        if pool is None or not self.count:
            return None
        try:
            if self.calibration:
                return self._calibrated_trials(self.calibration)
            trials = pool.trials(self.told, self.region_dim, self.has_known)
            trials.measure(self.settings.level)
        except InputError as error:
            self.notes.append(f"Coverage cannot be measured. With some held out, {error}")
            return None
        return trials

    def _calibrated_trials(self, part: CalibratedCovariance) -> Trials:
        return calibration.calibrated_trials(self.fit, self.name, part, self.settings.seed)

    def _inflation(self) -> float | None:
        if not (self.n_sims and self.count and self.plain):
            return None
        counts = {"n_sims": self.n_sims, "n_data": self.n_data, "n_params": self.count}
        return 100 * (error_bar_inflation(**counts) - 1)

    def _could_gain(self, inflation: float | None) -> bool:
        """Whether the class Calibrated is worth trying in place of this one."""
        if self.term is None or not self.count or self.used in (WEIGHTED, CALIBRATED):
            return False
        has_groups = self.term.likelihood.dataset.groups is not None
        return has_groups or inflation is None or inflation > _LITTLE_TO_GAIN

    def _row_of_calibrated(self) -> FormResult | None:
        """What the class Calibrated would give, with no calibration file."""
        try:
            part = calibration.calibrate_instead(self.fit, self.name)
            held_out = self._calibrated_trials(part).summary(CALIBRATED, self.settings.level)
        except InputError as error:
            self.notes.append(f"Calibrated cannot be used here: {error}")
            return None
        self.notes.append(ON_CALIBRATED)
        sigma = calibration.error_bars_under(self.fit, self.name, part).tolist()
        return FormResult(dict(zip(self.fit.names, sigma, strict=True)), None, held_out)

    def _calibrate_afresh(self) -> CalibratedCovariance | None:
        assert self.calibration is not None
        try:
            return calibration.calibrate_afresh(self.fit, self.name, self.calibration)
        except InputError as error:
            self.notes.append(f"This fit's own directions cannot be measured: {error}")
            return None

    def _gain(self, after: Floats, forms: dict[str, FormResult | None]) -> float | None:
        # Against honest error bars, and if possible those that do not depend on the data's luck.
        honest = self.plain and (forms["matching_gaussian"] or forms["exact_coverage"])
        row = honest or forms[self.used]
        before = np.array(list(row.sigma.values()) if row else np.inf)
        return calibration.gain_percent(before, after) if np.isfinite(before).all() else None

    def _compare_forms(self, trials: Trials | None) -> dict[str, FormResult | None]:
        rows: dict[str, FormResult | None] = dict.fromkeys(FORMS)
        for name, data in (self._other_forms() | {self.used: self.data}).items():
            sigma = self.joint.posterior(self.index, data).sigma.tolist()
            tested = CALIBRATED if name == WEIGHTED else name
            rows[name] = FormResult(
                dict(zip(self.fit.names, sigma, strict=False)),
                self._theory(name, data.form),
                trials.summary(tested, self.settings.level) if trials else None,
            )
        self._explain()
        return rows

    def _other_forms(self) -> dict[str, LinearData]:
        """The same data under each form that the simulations allow, with S as the covariance."""
        if self.used in (WEIGHTED, EMULATED):
            return {}
        term, noise, white = self.term, self.data.noise, (self.data.white, self.data.slopes)
        forms = self._usable(self.n_data)
        if self.n_sims and (lacking := [s.class_name for n, s in FORMS.items() if n not in forms]):
            self.notes.append(f"Too few simulations for {listing(lacking)}.")
        if term and forms and self.used not in FORMS:
            try:
                noise = Noise(np.asarray(term.likelihood.dataset.covariance), term.known)
            except InputError as error:
                self.notes.append(f"No form applies to the sample covariance alone: {error}")
                return {}
            white = noise.whiten(term.residual), noise.whiten(self.fit.tangent.jacobians[self.name])
        return {name: LinearData(form, noise, *white) for name, form in forms.items()}

    def _usable(self, n_data: int) -> dict[str, Form]:
        told, dim = min(self.told, n_data), min(self.region_dim, n_data)
        return usable_forms(n_data=n_data, n_sims=self.n_sims, n_params=told, region_dim=dim)

    def _theory(self, name: str, form: Form) -> float | None:
        if not self.count or (self.has_known and self.n_sims):
            return None
        if self.calibration and name == self.used:
            return None
        if self.term and isinstance(part := self.term.likelihood.covariance, WeightedCovariance):
            separate = part.ignore_cross_covariance
            forms = self._usable(max(map(len, part.sets.values())) if separate else self.n_data)
            fixed = forms[self.term.likelihood.form]
            form = forms.get("hartlap", fixed) if part.adapts(self.fit.names) else fixed
        elif name not in FORMS:
            return None
        count, dim = min(self.count, form.n_data), min(self.region_dim, form.n_data)
        return expected_coverage(form, n_params=count, region_dim=dim, level=self.settings.level)

    def _explain(self) -> None:
        note = self.notes.append
        if not self.count:
            note("These data measure no parameter better than its prior, so coverage is not given.")
        elif abs(self.share - self.count) > 0.25 and self.used != EMULATED:
            note(
                "Priors or other likelihoods also constrain this fit, and the error bars include "
                "them. The coverage does not: it is that of these data alone, with flat priors on "
                f"the combinations of parameters that they measure ({self.count} of them)."
            )
        if self.n_sims and self.has_known and not self.calibration:
            note(
                "With a known_covariance or an emulator's error, neither the coverage from theory "
                "nor the F test applies. To measure coverage, random noise with that covariance "
                "was added to each simulation that served as data. chi2 uses the sum of both "
                "covariances. If the known part is large, the error bars of MatchingPrior and "
                "ExactCoverage are too wide."
            )

    def _goodness_of_fit(
        self, tests: SimulationTests | None, fresh: CalibratedCovariance | None
    ) -> tuple[FitQuality, bool, Any]:
        """The fit, whether it is too good, and the law of its χ² if there is one."""
        if fresh:
            return calibration.calibrated_fit(self.fit, self.name, fresh)
        white, fitted = self.data.white, round(self.share, 2)
        chi2, dof = float(white**2 @ (1 / (1 + self.data.noise.known))), self.n_data - fitted
        law, p_value, rejected = None, None, False
        # Heavy tails make both extremes commoner than the law says.
        spread = max((tests and not tests.passed and tests.chi2_spread_all_bins) or 1, 1)
        threshold = stats.norm.sf(spread * stats.norm.isf(BAD_FIT))
        if self.term and not self.plain and self.used != EMULATED:
            rejected = self.term.grossly_misfits
        elif dof >= 0.5:
            law = chi2_law(n_data=self.n_data, n_sims=self.n_sims, n_params=fitted)
            p_value = float(law.sf(chi2))
            rejected = p_value < threshold
            if not rejected and p_value < BAD_FIT:
                self.notes.append(
                    "The F test's p is small, but the simulations themselves often have such a "
                    "large chi2, so the fit is not rejected."
                )
        else:
            self.notes.append("The fit has no degree of freedom left, so it cannot be tested.")
        return (
            FitQuality(chi2, round(dof, 2), p_value, bool(rejected)),
            self._too_good(threshold),
            law,
        )

    def _too_good(self, chance: float) -> bool:
        """By the least χ² and the fewest degrees of freedom that can be argued for.

        Any known covariance is left out, as it is often an allowance that the data do not use.
        """
        white, slopes, exact = self.data.white, self.data.slopes, self.used in FORMS
        taken = max(min(2 * self.share, slopes.any(axis=0).sum()), self.count)
        if self.n_data - taken < 0.5:
            return False
        axes = np.linalg.qr(slopes @ self.combinations)[0]
        least = np.sum((white - axes @ (white @ axes)) ** 2)
        law = chi2_law(n_data=self.n_data, n_sims=self.n_sims if exact else None, n_params=taken)
        return bool(least < min(law.ppf(chance), (0.9 if exact else 0.4) * law.median()))


def _kind(term: Term | None) -> str | None:
    """What the covariance is, if not the sample covariance under one of the forms."""
    if term is None:
        return None
    kinds = {
        WeightedCovariance: WEIGHTED,
        EmulatedCovariance: EMULATED,
        CalibratedCovariance: CALIBRATED,
    }
    return (
        WITH_PRIOR
        if term.likelihood.density.posterior
        else kinds.get(type(term.likelihood.covariance))
    )
