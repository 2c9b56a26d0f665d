"""Whether a form covers, and which class or form to advise."""

import math

from covlike_cobaya.diagnostics.check.results import FormResult, LikelihoodCheck
from covlike_cobaya.stats import FORMS


def tolerance(level: float) -> float:
    """How far coverage may fall short: 0.016 at 1σ, which is 3 % in an error bar."""
    return 0.05 * min(level, 1 - level)


def coverage_fault(check: LikelihoodCheck, level: float) -> str | None:
    """How the run's own form fails to cover, if it does."""
    row = check.own
    if not row.sigma:  # A run with no free parameter has no error bars.
        return None
    if not check.n_constrained or check.n_sims is None or _miss(row, level) <= tolerance(level):
        return None
    start = f"the {level:.1%} regions of {check.label()} hold the truth at a rate of"
    if row.coverage is not None:
        return None if check.forms_agree else f"{start} {row.coverage:.1%} in theory"
    assert row.held_out is not None
    worst = f"{row.held_out.worst_coverage:.1%} for {row.held_out.worst_parameter}"
    return f"{start} {row.held_out.coverage:.1%} on held-out simulations ({worst})"


def how_to_mend(check: LikelihoodCheck, level: float, fault: str) -> str:
    """What to use in place of a form that has this `coverage_fault`."""
    other_form = _honest_form(check, level)
    if other_form and _calibrated_is_tighter(check, level):
        case = _case_for_calibrated(check, level)
        return f"use Calibrated, since {fault}. {case} Or {other_form}, which is honest but wider."
    if other_form:
        return f"{other_form}, since {fault}."
    if _calibrated_covers(check, level):
        return f"use Calibrated, since {fault}. {_case_for_calibrated(check, level)}"
    return f"{fault}{check.wording.remedy}"


def if_sound(check: LikelihoodCheck, level: float) -> str:
    """The recommendation for a likelihood with no problem."""
    row, advice = check.own, f"keep {check.label()}"
    if check.wording.if_untestable:
        return check.wording.if_untestable
    if check.n_sims is None:
        return f"{advice} if the covariance is exact. If it comes from simulations, add n_sims."
    if not row.sigma:
        return "the model fits. With no free parameter, the form has no part in that test."
    misses_harmlessly = check.forms_agree and _miss(row, level) > tolerance(level)
    if not check.n_constrained or misses_harmlessly:
        return f"{advice}; these data add little to the fit, so the form hardly matters."
    if not row.has_coverage:
        return "no fault is found, but coverage is untested. The notes say why."
    if _calibrated_is_tighter(check, level):
        case = _case_for_calibrated(check, level)
        advice = f"use Calibrated, which is tighter. {case} Or {advice}"
    return f"{advice}. {_how_it_covers(row, level, 'Its')}"


def n_params_option(check: LikelihoodCheck) -> str:
    """The line for the run file. The likelihood adds any flat-prior templates itself."""
    return f"n_params: {max(check.n_constrained - check.n_flat_templates, 0)}"


def _honest_form(check: LikelihoodCheck, level: float) -> str | None:
    """The advice to use the best of the forms that clearly cover; None if none does."""
    if check.n_groups not in (None, check.n_sims):  # theory knows nothing of groups
        return None
    ranked = sorted((spec.rank, name) for name, spec in FORMS.items() if spec.rank is not None)
    for _, name in ranked:
        row = check.forms[name]
        # A form with no figure has nothing against it, but nothing for it either.
        if row and row.has_coverage and _miss(row, level) <= tolerance(level) / 2:
            options = f" with {n_params_option(check)}" if FORMS[name].needs_n_params else ""
            return f"use {check.label(name)}{options}{check.wording.on_changing_form}"
    return None


def _calibrated_covers(check: LikelihoodCheck, level: float) -> bool:
    """Whether the class Calibrated was tried in place of the run's own, and found honest."""
    if check.with_calibrated is None or check.correlated_simulations:
        return False
    return _miss(check.with_calibrated, level) <= tolerance(level)


def _calibrated_is_tighter(check: LikelihoodCheck, level: float) -> bool:
    gain = check.gain_with_calibrated_percent or 0
    return _calibrated_covers(check, level) and gain > check.least_clear_gain


def _case_for_calibrated(check: LikelihoodCheck, level: float) -> str:
    assert check.with_calibrated is not None
    sentences = [_how_it_covers(check.with_calibrated, level, "Calibrated's")]
    if _calibrated_is_tighter(check, level):
        gain = f"It makes honest error bars {check.gain_with_calibrated_percent:.0f}% smaller"
        if check.calibration_gain_percent is not None:
            gain += f" ({check.calibration_gain_percent:.0f}% with `covlike calibrate`)"
        sentences.append(f"{gain}.")
    if check.wording.on_calibrating:
        sentences.append(check.wording.on_calibrating)
    return " ".join(sentences)


def _how_it_covers(row: FormResult, level: float, whose: str) -> str:
    figures = [] if row.coverage is None else [f"{row.coverage:.1%} in theory"]
    if held := row.held_out:
        figures.append(f"{held.coverage:.1%} +- {held.error:.1%} on held-out simulations")
    return f"{whose} {level:.1%} regions hold the truth at a rate of {' and '.join(figures)}."


def _miss(row: FormResult, level: float) -> float:
    """By how much a form's coverage surely misses the level: in theory, or else as measured."""
    if row.coverage is not None:
        return _gap(row.coverage, level, doubt=0.0)
    if held := row.held_out:
        on_average = _gap(held.coverage, level, doubt=2 * held.error)
        return max(on_average, _gap(held.worst_coverage, level, doubt=3 * held.worst_error))
    return 0.0


def _gap(coverage: float, level: float, doubt: float) -> float:
    if math.isnan(coverage):  # an improper posterior
        return math.inf
    gap = abs(coverage - level) - doubt
    # Error bars that are too wide do less harm, so covering too often counts a third as much.
    return gap / 3 if coverage > level else gap
