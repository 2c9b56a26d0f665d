"""The report of `covlike check` as sentences and tables."""

import math
import textwrap
from collections.abc import Iterator

from covlike_cobaya.commands.report import table
from covlike_cobaya.diagnostics.check.results import (
    CALIBRATED,
    FittedParameter,
    FormResult,
    LikelihoodCheck,
    RunCheck,
    SimulationTests,
)
from covlike_cobaya.diagnostics.check.verdict import ranges, recalibration_gain
from covlike_cobaya.errors import listing

_WIDTH = 100


def report_text(report: RunCheck) -> str:
    """Everything in ``report``, with the verdict first."""
    verdict = [
        f"Verdict: {'passed' if report.passed else 'NOT PASSED'}.",
        f"Recommendation: {report.recommendation}",
        *(f"Also: {problem}" for problem in report.other_problems),
        *(f"{name}: {line}" for name, one in report.likelihoods.items() for line in _remarks(one)),
    ]
    parameters = [[name, f"{p.best_fit:.6g}", _limit(p)] for name, p in report.parameters.items()]
    parts = [_wrap(verdict), table(["parameter", "best fit", ""], parameters), _notes(report.notes)]
    for name, one in report.likelihoods.items():
        sizes = [f"{k} = {n}" for k in ("n_sims", "n_data", "n_params") if (n := getattr(one, k))]
        title = f"{name}: {'Corrected, ' * one.wrapped}{one.label()}, {', '.join(sizes)}"
        shown = {one.form: one.own} if one.forms_agree and report.passed else one.choices
        rows = {one.label(form) + " *" * (form == one.form): row for form, row in shown.items()}
        parts += [
            f"{title}\n{'=' * min(len(title), _WIDTH)}",
            _error_bars(rows, list(report.parameters)),
            _coverage(one, rows, report.level),
            _wrap(list(_tests(one))),
            _notes(one.notes),
        ]
    return "\n\n".join(filter(None, parts))


def _remarks(one: LikelihoodCheck) -> Iterator[str]:
    if one.forms_agree:
        yield "all forms agree within 2%, so the correction does not matter here."
    if (gain := recalibration_gain(one)) > 0:
        again = "" if one.calibration == "any_model" else " if run again"
        yield f"`covlike calibrate` would make honest error bars {gain:.0f}% smaller{again}."


def _limit(parameter: FittedParameter) -> str:
    if parameter.on_bound:
        return "on a prior bound"
    return "limited by a prior" if parameter.prior_limited else ""


def _error_bars(rows: dict[str, FormResult], names: list[str]) -> str:
    tables = [
        table(["form", *chunk], ([form, *map(row.sigma.get, chunk)] for form, row in rows.items()))
        for chunk in (names[start : start + 6] for start in range(0, len(names), 6))
    ]
    title = "Error bars: the posterior's standard deviations under each form (* marks this run's)\n"
    return title + "\n\n".join(tables)


def _coverage(one: LikelihoodCheck, rows: dict[str, FormResult], level: float) -> str:
    sizes, dim, lines = one.held_out or {}, one.region_dim, []
    for form, row in rows.items():
        cells: list[str | None] = [None] * 3
        if held := row.held_out:
            worst = f"{held.worst_coverage:.3f} ({held.worst_parameter})"
            cells = [f"{held.coverage:.3f} +- {held.error:.3f}", _share(held.expected), worst]
        lines.append([form, _share(row.coverage), *cells])
    size = sizes.get("n_sims")
    header = ["form", f"theory at {one.n_sims}" if one.n_sims else "theory"]
    header += [f"measured at {size}", f"theory at {size}", "worst parameter"]
    filled = [i for i in range(len(header)) if any(line[i] for line in lines)]
    if len(filled) == 1:
        return ""
    what = "interval on one parameter" if dim == 1 else f"region of {dim} parameters"
    body = table([header[i] for i in filled], ([line[i] for i in filled] for line in lines))
    how = (
        '\nThe number after "at" is how many simulations make the covariance. Coverage was '
        "measured in\n{n_splits} random splits, each with {n_sims} simulations for the "
    )
    how += "covariance and {n_held_out} as data."
    return (
        f"Coverage: how often the {level:.1%} {what} holds the "
        f"truth\n{body}{how.format(**sizes) if sizes else ''}"
    )


def _tests(one: LikelihoodCheck) -> Iterator[str]:
    fit, count = one.fit, one.n_constrained
    test = "F test" if one.n_sims else "chi-squared test"
    test = "against held-out simulations," if one.form == CALIBRATED else test
    verdict = "no exact test applies" if fit.p_value is None else f"{test} p = {fit.p_value:.3g}"
    yield f"Fit: chi2 = {fit.chi2:.2f} for {fit.dof:g} degrees of freedom; {verdict}."
    constrained = f"{count} combination{'s' * (count != 1)} of parameters"
    if flat := one.n_flat_templates:
        constrained += f", counting {flat} flat template{'s' * (flat != 1)}"
    if one.n_params is not None:
        constrained += f"; the run's n_params is {one.n_params}"
    yield f"Constrained by these data: {constrained}."
    if one.condition_number is not None:
        yield (
            f"Condition number of the correlation matrix: {one.condition_number:.3g} (it is huge "
            "if some bins nearly repeat others)."
        )
    if (cost := one.inflation_percent) is not None and math.isfinite(cost):
        yield (
            f"Cost of the noisy covariance: best fits scatter {cost:.1f}% more than with the true "
            "covariance."
        )
    if prior := one.covariance_prior:
        yield "covariance_prior: dof = {dof:.4g}, giving {share:.0%} of the covariance.".format(
            **prior
        )
    if one.correlated_simulations:
        yield "Independence: FAILED. Some simulations are correlated with each other."
    if halves := one.halves:
        yield (
            f"The two halves of the simulations {'DIFFER' if halves.differ else 'agree'}: scatter "
            f"ratio {halves.scatter_ratio:.2f}, largest shift {halves.shift:.2f} sigma "
            f"(p = {halves.p_value:.2g})."
        )
    if one.gaussianity:
        yield from _gaussianity(one.gaussianity)


def _gaussianity(found: SimulationTests) -> Iterator[str]:
    of = f" of an average of {found.n_averaged:.3g} patches" * (found.n_averaged > 1)
    verdict = "passed" if found.passed else "FAILED"
    if found.coverage_is_sound:
        verdict = "the simulations are not quite Gaussian, but the measured coverage is right"
    yield f"Gaussianity{of}: {verdict}."
    law = "not tested, as there are too few simulations or usable bins"
    if found.chi2_spread is not None:
        law = f"{found.chi2_spread:.2f} times as scattered as for Gaussian simulations"
        law += f" (p = {found.chi2_spread_p_value:.2g})"
    if flagged := len({*found.skewed_bins, *found.sparse_bins}):
        law += f", with the {flagged} flagged bin{'s' * (flagged > 1)} left out"
        if found.chi2_spread_all_bins is not None:
            law += f"; {found.chi2_spread_all_bins:.2f} with all bins"
    yield f"  each simulation's chi2 against the others: {law}"
    kind = "compressed " * found.bins_are_compressed
    yield (
        f"  skewed {kind}bins: {ranges(found.skewed_bins) or 'none'} (largest skewness "
        f"{found.largest_skewness:.2f}, limit {found.skewness_limit:.2f})"
    )
    yield f"  sparse (often zero) {kind}bins: {ranges(found.sparse_bins) or 'none'}"
    outliers = listing(f"{item.name} ({item.sigma:.1f} sigma)" for item in found.outliers)
    yield f"  outlying simulations{', left out above' * bool(outliers)}: {outliers or 'none'}"


def _share(value: float | None) -> str | None:
    return None if value is None else f"{value:.3f}"


def _notes(notes: list[str]) -> str:
    return _wrap([f"Note: {note}" for note in notes])


def _wrap(lines: list[str]) -> str:
    wrapper = textwrap.TextWrapper(
        _WIDTH, subsequent_indent="    ", break_long_words=False, break_on_hyphens=False
    )
    return "\n".join(map(wrapper.fill, lines))
