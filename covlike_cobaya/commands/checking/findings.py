"""The figures for one likelihood, as the mapping that --json prints. See docs/checking.md."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from covlike_cobaya.commands.checking.best_fit import BestFit
from covlike_cobaya.commands.checking.probe import BAD_FIT, Probe, Subject
from covlike_cobaya.errors import InputError
from covlike_cobaya.options import as_count, as_number
from covlike_cobaya.stats import (
    FORMS,
    Form,
    Gaussianity,
    check_gaussianity,
    error_bar_inflation,
    expected_coverage,
    goodness_of_fit,
    held_out_coverage,
)
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.coverage import usable_forms
from covlike_cobaya.stats.gaussianity import LEAST_SIMS
from covlike_cobaya.stats.held_out import WITH_PRIOR
from covlike_cobaya.stats.joint import JointPosterior
from covlike_cobaya.stats.linear import Noise

Data = dict[str, Any]


@dataclass(frozen=True)
class Settings:
    """The command's flags."""

    level: float
    measure_at: int | None
    n_splits: int | None
    seed: int


class Findings:
    """``data`` for the report; ``bins``, ``residual`` and ``gaussianity`` for the plot."""

    def __init__(self, probe: Probe, fit: BestFit, index: int, settings: Settings) -> None:
        self._probe, self._fit, self._index, self._settings = probe, fit, index, settings
        self.subject = subject = probe.subjects[index]
        self._analysis = analysis = subject.analysis
        self._n_sims = analysis.measurement.n_sims
        self._notes: list[str] = []
        self.residual = fit.at.pieces[index].after(fit.amplitudes[index])
        #: Indices in the uncut vector, or rows of the compression.
        self.bins = analysis.measurement.keep
        if analysis.compression is not None:
            self.bins = np.arange(analysis.n_data)
        self._combinations = fit.joint.constrained(index)
        self._count = count = self._combinations.shape[1]
        n_flat = int(np.isinf(fit.at.pieces[index].sigma).sum())
        self._told = self._told_n_params() or max(count, 1)
        self._has_known = bool(subject.noise.known.any())
        self._region_dim = self._choose_region_dim()
        self._used = subject.form.name if subject.covariance_prior is None else WITH_PRIOR
        self.posterior: JointPosterior = fit.joint.posterior(index)
        pool = self._pool()
        self.gaussianity: Gaussianity | None = None if pool is None else check_gaussianity(pool)
        forms, held_out = self._compare_forms(pool)
        prior, inflation = subject.covariance_prior, None
        if self._n_sims and count and prior is None and not self._has_known:
            sizes = {"n_sims": self._n_sims, "n_data": analysis.n_data, "n_params": count}
            inflation = 100 * (error_bar_inflation(**sizes) - 1)
        self.data: Data = {
            "form": self._used,
            "n_sims": self._n_sims,
            "n_data": analysis.n_data,
            "n_params": self._told_n_params(),
            "n_constrained": count,
            "n_flat_templates": n_flat,
            "region_dim": self._region_dim,
            "inflation_percent": inflation,
            "condition_number": _condition_number(subject.covariance),
            "compression_uses_simulations": self._analysis.compression_uses_simulations,
            "covariance_prior": prior and {"dof": prior.dof, "share": prior.prior_share},
            "forms": forms,
            "held_out": held_out,
            "fit": self._goodness_of_fit(),
            "gaussianity": self.gaussianity and _describe(self.gaussianity, subject, self.bins),
            "notes": self._notes,
        }

    def _told_n_params(self) -> int | None:
        form = self.subject.form
        return form.n_params if FORMS[form.name].needs_n_params else None

    def _choose_region_dim(self) -> int:
        asked = as_count(self.subject.like.region_dim, "region_dim")
        return 1 if self._has_known else max(min(asked, self._count, self._told), 1)

    def _pool(self) -> Floats | None:
        """The simulations, as the fit sees them."""
        simulations = self._analysis.measurement.simulations
        if self._n_sims is None:
            self._notes.append(
                "There is no n_sims, so the covariance is taken as exact and only Gaussian applies."
            )
        elif simulations is None:
            self._notes.append(
                "The covariance comes without its simulations, so coverage is from theory only "
                "and Gaussianity is not tested. Give simulations to measure both."
            )
        elif self._n_sims < LEAST_SIMS:
            self._notes.append(
                f"With fewer than {LEAST_SIMS} simulations, neither coverage nor Gaussianity can "
                "be measured."
            )
        else:
            scale = as_number(self.subject.like.covariance_scale, "covariance_scale")
            return self._analysis.compress(simulations.values()) * np.sqrt(scale)
        return None

    def _compare_forms(self, pool: Floats | None) -> tuple[Data, Data | None]:
        analysis, own = self._analysis, self._fit.joint.data[self._index]
        forms = usable_forms(
            n_data=analysis.n_data,
            n_sims=self._n_sims,
            n_params=self._told,
            region_dim=self._region_dim,
        )
        if self._used == WITH_PRIOR and forms:  # the other forms use the simulations alone
            try:
                noise = Noise(analysis.covariance, analysis.known_covariance)
                slopes = noise.whiten(self._fit.jacobians[self._index])
                own = replace(own, noise=noise, white=noise.whiten(self.residual), slopes=slopes)
            except InputError as error:
                self._notes.append(f"No form applies without the covariance_prior: {error}")
                forms = {}
        forms[self._used] = self.subject.form
        measured = self._measure(pool)
        self._explain(forms)
        rows: Data = dict.fromkeys(FORMS)
        for name, form in forms.items():
            posterior = self.posterior
            if name != self._used:
                posterior = self._fit.joint.posterior(self._index, replace(own, form=form))
            rows[name] = {
                "sigma": dict(zip(self._probe.names, posterior.sigma.tolist(), strict=False)),
                "coverage": self._theory(name, form),
                "held_out": measured.get(name),
            }
        return rows, measured.get("sizes")

    def _theory(self, name: str, form: Form) -> float | None:
        if not self._count or name == WITH_PRIOR or (self._has_known and self._n_sims):
            return None
        return expected_coverage(
            form, n_params=self._count, region_dim=self._region_dim, level=self._settings.level
        )

    def _explain(self, forms: dict[str, Form]) -> None:
        note = self._notes.append
        if self._n_sims and (lacking := [s.class_name for n, s in FORMS.items() if n not in forms]):
            note(f"Too few simulations for {', '.join(lacking)}.")
        if not self._count:
            note("These data measure no parameter better than its prior, so coverage is not given.")
        elif abs(self.posterior.shares[self._index] - self._count) > 0.25:
            note(
                "Priors or other likelihoods share this fit. The error bars include them, but "
                f"coverage is that of these data alone, fitting {self._count} with flat priors."
            )
        if self._n_sims and self._analysis.compression is not None:
            note(
                "Every figure assumes that compression was built without these simulations. If it "
                "was not, the error bars are too small, and holding some out cannot show it."
            )
        if self._n_sims and self._has_known:
            note(
                "With a known_covariance, neither the coverage from theory nor the F test applies. "
                "Held-out data get a draw from it; chi2 is against the sum of the covariances. "
                "Where it is large, MatchingPrior and ExactCoverage are too wide."
            )
        if self._used == WITH_PRIOR:
            note(
                "With a covariance_prior, neither the coverage from theory nor the F test applies. "
                "Its held-out coverage is fair only if the prior was made without these "
                "simulations."
            )

    def _measure(self, pool: Floats | None) -> Data:
        """Held-out coverage by form, and its sizes under "sizes"."""
        if pool is None or not self._count:
            return {}
        analysis, settings = self._analysis, self._settings
        # The templates' amplitudes are fitted too, but the error bars that matter are the others'.
        sampled = np.flatnonzero(self._combinations[: len(self._probe.names)].any(axis=0))
        try:
            found = held_out_coverage(
                pool,
                self._fit.jacobians[self._index] @ self._combinations,
                n_sims=settings.measure_at,
                n_params=self._told,
                region_dim=self._region_dim,
                level=settings.level,
                parameters=sampled.tolist() or None,
                known_covariance=analysis.known_covariance if self._has_known else None,
                prior_covariance=analysis.prior_covariance,
                prior_dof=analysis.prior_dof,
                n_splits=settings.n_splits,
                seed=settings.seed,
            )
        except InputError as error:
            self._notes.append(f"Coverage cannot be measured. With some held out, {error}")
            return {}
        sizes = {key: getattr(found, key) for key in ("n_sims", "n_held_out", "n_splits")}
        return {"sizes": sizes} | {
            name: {"coverage": value, "error": found.error[name], "expected": found.expected[name]}
            for name, value in found.coverage.items()
        }

    def _goodness_of_fit(self) -> Data:
        own, n_data = self._fit.joint.data[self._index], self._analysis.n_data
        chi2, p_value, rejected = self.subject.chi2(own.white), None, False
        fitted = round(float(self.posterior.shares[self._index]), 2)
        if self._used == WITH_PRIOR or (self._has_known and self._n_sims):
            rejected = self.subject.grossly_misfits(own.white)
        elif n_data - fitted >= 0.5:
            p_value = goodness_of_fit(chi2, n_data=n_data, n_sims=self._n_sims, n_params=fitted)
            rejected = p_value < BAD_FIT
        else:
            self._notes.append("The fit has no degree of freedom left, so it cannot be tested.")
        dof = round(n_data - fitted, 2)
        return {"chi2": chi2, "dof": dof, "p_value": p_value, "rejected": rejected}


def _describe(found: Gaussianity, subject: Subject, bins: Indices) -> Data:
    analysis, simulations = subject.analysis, subject.analysis.measurement.simulations
    assert simulations is not None
    return {
        "passed": found.passed,
        "bins_are_compressed": analysis.compression is not None,
        "skewed_bins": bins[found.skewed_bins].tolist(),
        "sparse_bins": bins[found.sparse_bins].tolist(),
        "largest_skewness": float(np.abs(np.nan_to_num(found.skewness)).max()),
        "skewness_limit": found.skewness_limit,
        "outliers": [
            {"name": simulations.name(row), "index": row, "sigma": sigma}
            for row, sigma in zip(found.outliers.tolist(), found.outlier_sigma, strict=True)
        ],
        "chi2_spread": found.spread,
        "chi2_spread_p_value": found.spread_p_value,
        "heavy_tails": found.heavy_tails,
    }


def _condition_number(covariance: Floats) -> float:
    """Of the correlation matrix: the bins' units alone cost no digits."""
    sigma = np.sqrt(covariance.diagonal())
    values = np.linalg.eigvalsh(covariance / np.outer(sigma, sigma))
    return float(values[-1] / values[0])
