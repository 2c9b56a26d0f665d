"""One recommendation from the findings: the gravest problem first, or that there is none."""

from collections.abc import Iterator

from covlike_cobaya.core.covariances.calibrated import ONE_FIT_ONLY
from covlike_cobaya.diagnostics.check import advice
from covlike_cobaya.diagnostics.check.results import LikelihoodCheck
from covlike_cobaya.errors import listing, ranges

#: Rounding a covariance file to eight digits changes χ² noticeably beyond this.
_ILL_CONDITIONED = 1e8


def recommend(
    likelihoods: dict[str, LikelihoodCheck], level: float, trouble: str | None, alone: bool
) -> tuple[bool, str, list[str]]:
    """Whether nothing is wrong, the recommendation, and any lesser problems.

    ``trouble`` is that of the search for the best fit. ``alone`` says that the run has one
    likelihood, of whatever package.
    """
    # Each finder yields the problems of one sort in one likelihood. The gravest come first.
    finders = [
        _correlated,
        _circular_compression,
        _not_gaussian,
        _bad_fit,
        _miscounted,
        _too_good,
        _bad_halves,
        _bad_calibration,
        _bad_form,
        _bad_agreement,
        _bad_conditioning,
    ]
    if not alone:
        finders.insert(0, _made_for_itself_alone)
    problems = [trouble] if trouble else []
    for find in finders:
        for name, check in likelihoods.items():
            problems += [f"{name}: {problem}" for problem in find(check, level)]
    if problems:
        return False, problems[0], problems[1:]
    each = [f"{name}: {advice.if_sound(check, level)}" for name, check in likelihoods.items()]
    return True, " ".join(each), []


def _made_for_itself_alone(check: LikelihoodCheck, level: float) -> Iterator[str]:
    if check.own_calibration and check.own_calibration.one_fit_only:
        yield (
            "remove the option calibration, or run `covlike calibrate` again, as the run has "
            f"other likelihoods and {ONE_FIT_ONLY}"
        )


def _correlated(check: LikelihoodCheck, level: float) -> Iterator[str]:
    if check.correlated_simulations:
        yield check.correlated_simulations


def _circular_compression(check: LikelihoodCheck, level: float) -> Iterator[str]:
    if check.compression_uses_simulations:
        yield (
            "build compression from other simulations or from a model. It makes this covariance "
            "exactly diagonal, so it seems to come from these, and the error bars are too small."
        )


def _not_gaussian(check: LikelihoodCheck, level: float) -> Iterator[str]:
    found = check.gaussianity
    if not found or (found.coverage_is_sound and not found.sparse_bins):
        return
    if bins := sorted({*found.skewed_bins, *found.sparse_bins}):
        why = "and every form assumes Gaussian ones"
        if found.coverage_is_sound:
            why = "where one chance count can sway the fit, though coverage is sound on average"
        remedy = "Cut those bins with select, or use wider bins"
        if found.bins_are_compressed:
            remedy = "Cut the bins that feed them (select), or change the compression"
        where = f"bin {bins[0]}" if len(bins) == 1 else f"bins {ranges(bins)}"
        yield f"the simulations are skewed or sparse in {where}, {why}. {remedy}, and check again."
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


def _bad_fit(check: LikelihoodCheck, level: float) -> Iterator[str]:
    fit = check.fit
    if fit.rejected:
        yield (
            f"the model does not fit (chi2 = {fit.chi2:.1f} for {fit.dof:g} degrees of "
            "freedom), and no form mends that. Check the model, priors and cuts; if this may be a "
            "local minimum, set ref nearer the best fit."
        )


def _too_good(check: LikelihoodCheck, level: float) -> Iterator[str]:
    if check.fit_too_good:
        yield (
            f"the fit is too good (chi2 = {check.fit.chi2:.3g} for {check.fit.dof:g} degrees of "
            "freedom). There are three usual causes. The covariance may be too large: set "
            "covariance_scale if the simulations are smaller than the survey, and check their "
            "units. The data may have no noise, as in a forecast or a mean of mocks: then use "
            "MatchingGaussian, since TDistribution, MatchingPrior and ExactCoverage give such "
            "data error bars that are too small. Or the model may have been made from these same "
            "data."
        )


def _bad_halves(check: LikelihoodCheck, level: float) -> Iterator[str]:
    if check.halves and check.halves.differ:
        yield (
            "the first and second half of the simulations differ: their means by up to "
            f"{check.halves.shift:.2f} sigma, and their scatter by a factor of "
            f"{check.halves.scatter_ratio:.2f}. Look for a change of code or settings between "
            "them, and keep only one kind, with the key rows."
        )


def _bad_calibration(check: LikelihoodCheck, level: float) -> Iterator[str]:
    gain = check.recalibration_gain
    if gain >= 0:
        return
    if not check.has_calibration_file:
        yield (
            f"run `covlike calibrate`. Measured for this very fit, the error bars are {-gain:.0f}% "
            "wider than the covariance for any model makes them."
        )
    else:
        yield (
            f"run `covlike calibrate` again. At today's best fit it gives error bars {-gain:.0f}% "
            "wider than the stored calibration does, so the data or the model have changed."
        )


def _miscounted(check: LikelihoodCheck, level: float) -> Iterator[str]:
    fault = advice.coverage_fault(check, level)
    if fault and check.is_miscounted:
        yield (
            f"set {advice.n_params_option(check)}. The run counts {check.n_params} but the data "
            f"constrain {check.n_constrained}; {fault}."
        )


def _bad_form(check: LikelihoodCheck, level: float) -> Iterator[str]:
    fault = advice.coverage_fault(check, level)
    if fault and not check.is_miscounted:
        yield advice.how_to_mend(check, level, fault)


def _bad_agreement(check: LikelihoodCheck, level: float) -> Iterator[str]:
    held = check.own.held_out
    if not held or held.expected is None:
        return
    figures = [
        ("", held.coverage, 3 * held.error),
        (f" for {held.worst_parameter}", held.worst_coverage, 3.5 * held.worst_error),
    ]
    for which, value, doubt in figures:
        if abs(value - held.expected) > max(doubt, advice.tolerance(level)):
            yield (
                f"on held-out simulations {check.label()} covers {value:.1%}{which}, where theory "
                f"expects {held.expected:.1%}. They may not be Gaussian or independent; look at "
                "how they were made."
            )
            return


def _bad_conditioning(check: LikelihoodCheck, level: float) -> Iterator[str]:
    if (check.condition_number or 0) > _ILL_CONDITIONED:
        yield (
            f"the correlation matrix has a condition number of {check.condition_number:.1e}, so "
            "some bins nearly repeat others and tiny errors in the model weigh heavily. Cut or "
            "merge them."
        )
