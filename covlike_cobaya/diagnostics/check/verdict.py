"""One recommendation from the findings: the gravest problem first, or that there is none."""

import math
from collections.abc import Iterator

from covlike_cobaya.core.covariances.calibrated import ONE_FIT_ONLY
from covlike_cobaya.diagnostics.check.results import (
    CALIBRATED,
    EMULATED,
    WEIGHTED,
    FormResult,
    LikelihoodCheck,
)
from covlike_cobaya.diagnostics.fitting.search import NOT_CONVERGED
from covlike_cobaya.errors import listing
from covlike_cobaya.stats import FORMS
from covlike_cobaya.stats.held_out import WITH_PRIOR

#: Rounding a covariance file to eight digits changes χ² noticeably beyond this.
_ILL_CONDITIONED = 1e8
#: Among the forms that cover, the first of these is recommended.
_PREFERENCE = ("matching_prior", "exact_coverage", "t_distribution", "hartlap")
#: A calibration is worth making, or making again, if it changes error bars by this percentage.
_WORTH_CALIBRATING = 10


def recommend(
    likelihoods: dict[str, LikelihoodCheck], level: float, converged: bool, alone: bool
) -> tuple[bool, str, list[str]]:
    """Whether nothing is wrong, the recommendation, and any lesser problems.

    ``alone`` says that the run has one likelihood, of whatever package.
    """
    problems = [] if converged else [NOT_CONVERGED]
    if not alone:
        problems += [
            f"{name}: remove the option calibration, or run `covlike calibrate` again, as the run "
            f"has other likelihoods and {ONE_FIT_ONLY}"
            for name, one in likelihoods.items()
            if one.calibration == "one_fit_only"
        ]
    gravest = _correlated, _bad_simulations, _bad_fit, _miscounted, _too_good, _bad_halves
    for find in *gravest, _bad_calibration, _bad_form, _bad_agreement, _bad_conditioning:
        problems += [f"{name}: {p}" for name, one in likelihoods.items() for p in find(one, level)]
    if problems:
        return False, problems[0], problems[1:]
    return True, " ".join(f"{name}: {_keep(one, level)}" for name, one in likelihoods.items()), []


def _keep(one: LikelihoodCheck, level: float) -> str:
    row, start = one.own, f"keep {one.label()}"
    if one.form == EMULATED:
        return "no fault is found in the fit. Test the emulator itself with `covlike validate`."
    if one.n_sims is None:
        return f"{start} if the covariance is exact. If it comes from simulations, add n_sims."
    if not one.n_constrained or (one.forms_agree and _miss(row, level) > _tolerance(level)):
        return f"{start}; these data add little to the fit, so the form hardly matters."
    if row.coverage is None and row.held_out is None:
        return "no fault is found, but coverage is untested. The notes say why."
    if _calibrated_is_tighter(one, level):
        start = f"use Calibrated, which is tighter. {_case_for_calibrated(one, level)} Or {start}"
    return f"{start}. {_how_it_covers(row, level)}"


def _how_it_covers(row: FormResult, level: float, whose: str = "Its") -> str:
    figures = [] if row.coverage is None else [f"{row.coverage:.1%} in theory"]
    if held := row.held_out:
        figures.append(f"{held.coverage:.1%} +- {held.error:.1%} on held-out simulations")
    return f"{whose} {level:.1%} regions hold the truth at a rate of {' and '.join(figures)}."


def _calibrated_covers(one: LikelihoodCheck, level: float) -> bool:
    """Whether the class Calibrated was tried in place of the run's own, and found honest."""
    if one.with_calibrated is None or one.correlated_simulations:
        return False
    return _miss(one.with_calibrated, level) <= _tolerance(level)


def _calibrated_is_tighter(one: LikelihoodCheck, level: float) -> bool:
    gain = one.calibration_gain_percent or 0
    return _calibrated_covers(one, level) and gain > _least_gain(one)


def _case_for_calibrated(one: LikelihoodCheck, level: float) -> str:
    assert one.with_calibrated is not None
    sentences = [_how_it_covers(one.with_calibrated, level, "Calibrated's")]
    if _calibrated_is_tighter(one, level):
        gain = one.calibration_gain_percent
        sentences.append(f"It makes honest error bars {gain:.0f}% smaller.")
    if one.form == WITH_PRIOR:
        sentences.append("Give it your covariance_prior's matrix as the option approximate.")
    return " ".join(sentences)


def _least_gain(one: LikelihoodCheck) -> float:
    """Two ways to get error bars from the same simulations can differ by this much by chance."""
    if one.calibration in ("one_fit", "one_fit_only") or not one.n_groups:  # the same way twice
        return _WORTH_CALIBRATING
    return max(_WORTH_CALIBRATING, 200 / math.sqrt(2 * one.n_groups))


def recalibration_gain(one: LikelihoodCheck) -> float:
    """By what percentage `covlike calibrate` would shrink Calibrated's error bars; 0 if little."""
    gain = one.calibration_gain_percent or 0.0
    return gain if one.form == CALIBRATED and abs(gain) > _least_gain(one) else 0.0


def _correlated(one: LikelihoodCheck, level: float) -> Iterator[str]:
    if one.correlated_simulations:
        yield one.correlated_simulations


def _bad_simulations(one: LikelihoodCheck, level: float) -> Iterator[str]:
    if one.compression_uses_simulations:
        yield (
            "build compression from other simulations or from a model. It makes this covariance "
            "exactly diagonal, so it seems to come from these, and the error bars are too small."
        )
    found = one.gaussianity
    if not found or (found.coverage_is_sound and not found.sparse_bins):
        return
    if bins := sorted({*found.skewed_bins, *found.sparse_bins}):
        why = "and every form assumes Gaussian ones"
        if found.coverage_is_sound:
            why = "where one chance count can sway the fit, though coverage is sound on average"
        remedy = "Cut those bins with select, or use wider bins"
        if found.bins_are_compressed:
            remedy = "Cut the bins that feed them (select), or change the compression"
        yield (
            f"the simulations are skewed or sparse in bin{'s' * (len(bins) > 1)} {ranges(bins)}, "
            f"{why}. {remedy}, and check again."
        )
    if found.coverage_is_sound:
        return
    if outliers := found.outliers:
        yield (
            f"inspect {listing((item.name for item in outliers), 3)}: far from the other "
            "simulations. If a run proves faulty, leave it out with exclude, and check again."
        )
    if found.heavy_tails:
        yield (
            f"the simulations' chi2 scatter {found.chi2_spread:.2f} times as widely as Gaussian "
            "ones would. Rely on the held-out coverage, not on theory or the F test, or compress "
            "the data."
        )


def _bad_fit(one: LikelihoodCheck, level: float) -> Iterator[str]:
    if (fit := one.fit).rejected:
        yield (
            f"the model does not fit (chi2 = {fit.chi2:.1f} for {fit.dof:g} degrees of "
            "freedom), and no form mends that. Check the model, priors and cuts; if this may be a "
            "local minimum, set ref nearer the best fit."
        )


def _too_good(one: LikelihoodCheck, level: float) -> Iterator[str]:
    if one.fit_too_good:
        yield (
            f"the fit is too good (chi2 = {one.fit.chi2:.3g} for {one.fit.dof:g} degrees of "
            "freedom). There are three usual causes. The covariance may be too large: set "
            "covariance_scale if the simulations are smaller than the survey, and check their "
            "units. The data may have no noise, as in a forecast or a mean of mocks: then use "
            "MatchingGaussian, since TDistribution, MatchingPrior and ExactCoverage give such "
            "data error bars that are too small. Or the model may have been made from these same "
            "data."
        )


def _bad_halves(one: LikelihoodCheck, level: float) -> Iterator[str]:
    if one.halves and one.halves.differ:
        yield (
            "the first and second half of the simulations differ: their means by up to "
            f"{one.halves.shift:.2f} sigma, and their scatter by a factor of "
            f"{one.halves.scatter_ratio:.2f}. Look for a change of code or settings between them, "
            "and keep only one kind, with the key rows."
        )


def _bad_calibration(one: LikelihoodCheck, level: float) -> Iterator[str]:
    if (gain := recalibration_gain(one)) >= 0:
        return
    if one.calibration == "any_model":
        yield (
            f"run `covlike calibrate`. Measured for this very fit, the error bars are {-gain:.0f}% "
            "wider than the covariance for any model makes them."
        )
    else:
        yield (
            f"run `covlike calibrate` again. At today's best fit it gives error bars {-gain:.0f}% "
            "wider than the stored calibration does, so the data or the model have changed."
        )


def _fault(one: LikelihoodCheck, level: float) -> str | None:
    """How the run's own form fails to cover, if it does."""
    row, start = one.own, f"the {level:.1%} regions of {one.label()} hold the truth at a rate of"
    if not one.n_constrained or one.n_sims is None or _miss(row, level) <= _tolerance(level):
        return None
    if row.coverage is not None:
        return None if one.forms_agree else f"{start} {row.coverage:.1%} in theory"
    assert row.held_out is not None
    worst = f"{row.held_out.worst_coverage:.1%} for {row.held_out.worst_parameter}"
    return f"{start} {row.held_out.coverage:.1%} on held-out simulations ({worst})"


def _n_params_option(one: LikelihoodCheck) -> str:
    return f"n_params: {max(one.n_constrained - one.n_flat_templates, 0)}"


def _miscounted(one: LikelihoodCheck, level: float) -> Iterator[str]:
    if (fault := _fault(one, level)) and one.n_params not in (None, one.n_constrained):
        yield (
            f"set {_n_params_option(one)}. The run counts {one.n_params} but the data constrain "
            f"{one.n_constrained}; {fault}."
        )


def _bad_form(one: LikelihoodCheck, level: float) -> Iterator[str]:
    if not (fault := _fault(one, level)) or one.n_params not in (None, one.n_constrained):
        return
    # A form with no figure has nothing against it, but nothing for it either.
    tested = {name: row for name, row in one.rows.items() if row.coverage or row.held_out}
    limit = _tolerance(level) / 2
    sound = [name for name in _PREFERENCE if name in tested and _miss(tested[name], level) <= limit]
    other = None
    if sound and one.n_groups in (None, one.n_sims):  # theory knows nothing of groups
        needs = f" with {_n_params_option(one)}" if FORMS[sound[0]].needs_n_params else ""
        without = ", and no covariance_prior" if one.form == WITH_PRIOR else ""
        other = f"use {one.label(sound[0])}{needs}{without}"
    if other and _calibrated_is_tighter(one, level):
        case = _case_for_calibrated(one, level)
        yield f"use Calibrated, since {fault}. {case} Or {other}, which is honest but wider."
    elif other:
        yield f"{other}, since {fault}."
    elif _calibrated_covers(one, level):
        yield f"use Calibrated, since {fault}. {_case_for_calibrated(one, level)}"
    elif one.form == WEIGHTED and not one.calibration:
        yield (
            f"{fault}. Weights cannot allow for the scatter that a noisy covariance gives a best "
            "fit. Use form: calibrated if you have the simulations themselves. Otherwise use more "
            "simulations or fewer bins, or MatchingPrior with no weights."
        )
    else:
        remedy = "a closer covariance_prior, " if one.form == WITH_PRIOR else ""
        if one.form == CALIBRATED and one.calibration == "any_model":
            remedy = "`covlike calibrate`, "
        yield (
            f"{fault}, and no other form gives honest error bars here. Use {remedy}more "
            "simulations or fewer bins."
        )


def _bad_agreement(one: LikelihoodCheck, level: float) -> Iterator[str]:
    held = one.own.held_out
    if not held or held.expected is None:
        return
    figures = [
        ("", held.coverage, 3 * held.error),
        (f" for {held.worst_parameter}", held.worst_coverage, 3.5 * held.worst_error),
    ]
    for which, value, doubt in figures:
        if abs(value - held.expected) > max(doubt, _tolerance(level)):
            yield (
                f"on held-out simulations {one.label()} covers {value:.1%}{which}, where theory "
                f"expects {held.expected:.1%}. They may not be Gaussian or independent; look at "
                "how they were made."
            )
            return


def _bad_conditioning(one: LikelihoodCheck, level: float) -> Iterator[str]:
    if (one.condition_number or 0) > _ILL_CONDITIONED:
        yield (
            f"the correlation matrix has a condition number of {one.condition_number:.1e}, so "
            "some bins nearly repeat others and tiny errors in the model weigh heavily. Cut or "
            "merge them."
        )


def _tolerance(level: float) -> float:
    """How far coverage may fall short: 0.016 at 1σ, which is 3 % in an error bar."""
    return 0.05 * min(level, 1 - level)


def _miss(row: FormResult, level: float) -> float:
    """By how much a form's coverage surely misses the level. Too wide counts a third as much."""
    if row.coverage is not None:
        figures = [(row.coverage, 0.0)]
    elif held := row.held_out:
        figures = [(held.coverage, 2 * held.error), (held.worst_coverage, 3 * held.worst_error)]
    else:
        return 0.0
    if math.isnan(figures[0][0]):  # an improper posterior
        return math.inf
    return max((abs(v - level) - doubt) / (3 if v > level else 1) for v, doubt in figures)


def ranges(bins: list[int]) -> str:
    """Sorted indices with runs joined: ``0-7, 12, 40-49``."""
    starts = [i for i in bins if i - 1 not in bins]
    ends = [i for i in bins if i + 1 not in bins]
    return listing((a if a == b else f"{a}-{b}" for a, b in zip(starts, ends, strict=True)), 20)
