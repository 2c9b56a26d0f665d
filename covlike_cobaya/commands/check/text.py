"""The report of `covlike check` as sentences and tables."""

import math

from covlike_cobaya.commands import report, verdict
from covlike_cobaya.diagnostics.check.results import (
    FittedParameter,
    FormResult,
    LikelihoodCheck,
    RunCheck,
    SimulationTests,
)
from covlike_cobaya.errors import counted, listing, ranges

#: A table of error bars with more parameters than this would be too wide, so it is split.
_PARAMETERS_PER_TABLE = 6


def report_text(check: RunCheck) -> str:
    """Everything in ``check``, with the verdict first."""
    parts = [_verdict(check), _best_fit_table(check), report.notes(check.notes)]
    for name, likelihood in check.likelihoods.items():
        forms = _forms_to_show(likelihood, check.passed)
        parts += [
            _heading(name, likelihood),
            _error_bars(forms, list(check.parameters)),
            _coverage(likelihood, forms, check.level),
            report.statements([*_about_the_fit(likelihood), *_about_the_simulations(likelihood)]),
            report.notes(likelihood.notes),
        ]
    return report.sections(*parts)


def _verdict(check: RunCheck) -> str:
    texts = [verdict.headline(check.verdict), f"Recommendation: {check.recommendation}"]
    texts += [f"Also: {problem}" for problem in check.other_problems]
    texts += verdict.with_reasons(check.not_judged)
    for name, likelihood in check.likelihoods.items():
        texts += [f"{name}: {remark}" for remark in likelihood.remarks]
    return report.statements(texts)


def _best_fit_table(check: RunCheck) -> str:
    rows = [
        [name, f"{parameter.best_fit:.6g}", _prior_remark(parameter)]
        for name, parameter in check.parameters.items()
    ]
    if not rows:
        return "The run has no free parameter, and so no error bars."
    return report.table(["parameter", "best fit", ""], rows)


def _prior_remark(parameter: FittedParameter) -> str:
    if parameter.on_bound:
        return "on a prior bound or a cut"
    if parameter.prior_limited:
        return "limited by a prior or other data"
    return ""


def _heading(name: str, likelihood: LikelihoodCheck) -> str:
    label = likelihood.label()
    if likelihood.wrapped:
        label = f"Corrected, {label}"
    sizes = report.sizes(
        n_sims=likelihood.n_sims, n_data=likelihood.n_data, n_params=likelihood.n_params
    )
    return report.heading(f"{name}: {label}, {sizes}")


def _forms_to_show(likelihood: LikelihoodCheck, passed: bool) -> dict[str, FormResult]:
    """The rows of the tables, by label. A star marks the run's own form."""
    forms = likelihood.choices
    if passed and likelihood.forms_agree:  # There is nothing to choose, so one row is enough.
        forms = {likelihood.form: likelihood.own}
    labelled = {}
    for form, result in forms.items():
        star = " *" if form == likelihood.form else ""
        labelled[likelihood.label(form) + star] = result
    return labelled


def _error_bars(forms: dict[str, FormResult], parameters: list[str]) -> str:
    if not parameters:
        return ""
    tables = []
    for start in range(0, len(parameters), _PARAMETERS_PER_TABLE):
        names = parameters[start : start + _PARAMETERS_PER_TABLE]
        rows = []
        for label, result in forms.items():
            rows.append([label, *(result.sigma.get(name) for name in names)])
        tables.append(report.table(["form", *names], rows))
    return report.lines(
        "Error bars: the posterior's standard deviations under each form (* marks this run's)",
        report.sections(*tables),
    )


def _coverage(likelihood: LikelihoodCheck, forms: dict[str, FormResult], level: float) -> str:
    table = _coverage_table(likelihood, forms)
    if not table:
        return ""
    region = f"region of {likelihood.region_dim} parameters"
    if likelihood.region_dim == 1:
        region = "interval on one parameter"
    method = ""
    if likelihood.held_out:
        sizes = likelihood.held_out
        method = report.paragraph(
            'The number after "at" is how many simulations make the covariance. Coverage was '
            f"measured in {sizes['n_splits']} random splits, each with {sizes['n_sims']} "
            f"simulations for the covariance and {sizes['n_held_out']} as data."
        )
    title = f"Coverage: how often the {level:.1%} {region} holds the truth"
    return report.lines(title, table, method)


def _coverage_table(likelihood: LikelihoodCheck, forms: dict[str, FormResult]) -> str:
    """The columns that have any figure, or no text if none has."""
    measured_at = likelihood.held_out["n_sims"] if likelihood.held_out else None
    header = [
        "form",
        f"theory at {likelihood.n_sims}" if likelihood.n_sims else "theory",
        f"measured at {measured_at}",
        f"theory at {measured_at}",
        "worst parameter",
    ]
    rows = [[label, *_coverage_cells(result)] for label, result in forms.items()]
    filled = [column for column in range(len(header)) if any(row[column] for row in rows)]
    if len(filled) == 1:
        return ""
    return report.table(
        [header[column] for column in filled], [[row[column] for column in filled] for row in rows]
    )


def _coverage_cells(result: FormResult) -> list[str | None]:
    theory, measured = report.number(result.coverage, ".3f"), result.held_out
    if measured is None:
        return [theory, None, None, None]
    return [
        theory,
        report.with_error(measured.coverage, measured.error, decimals=3),
        report.number(measured.expected, ".3f"),
        f"{measured.worst_coverage:.3f} ({measured.worst_parameter})",
    ]


def _about_the_fit(likelihood: LikelihoodCheck) -> list[str]:
    constrained = f"{counted(likelihood.n_constrained, 'combination')} of parameters"
    if likelihood.n_flat_templates:
        constrained += f", counting {counted(likelihood.n_flat_templates, 'flat template')}"
    if likelihood.n_params is not None:
        constrained += f"; the run's n_params is {likelihood.n_params}"
    texts = [
        f"Fit: {report.goodness_of_fit(likelihood.fit)}",
        f"Constrained by these data: {constrained}.",
    ]
    if likelihood.condition_number is not None:
        texts.append(
            f"Condition number of the correlation matrix: {likelihood.condition_number:.3g} (it is "
            "huge if some bins nearly repeat others)."
        )
    inflation = likelihood.inflation_percent
    if inflation is not None and math.isfinite(inflation):
        texts.append(
            f"Cost of the noisy covariance: best fits scatter {inflation:.1f}% more than with the "
            "true covariance."
        )
    prior = likelihood.covariance_prior
    if prior:
        texts.append(
            f"covariance_prior: dof = {prior['dof']:.4g}, giving {prior['share']:.0%} of the "
            "covariance."
        )
    return texts


def _about_the_simulations(likelihood: LikelihoodCheck) -> list[str]:
    texts = []
    if likelihood.correlated_simulations:
        texts.append(
            f"Independence: {report.outcome(passed=False)}. Some simulations are correlated with "
            "each other."
        )
    halves = likelihood.halves
    if halves:
        texts.append(
            f"The two halves of the simulations {'DIFFER' if halves.differ else 'agree'}: scatter "
            f"ratio {halves.scatter_ratio:.2f}, largest shift {halves.shift:.2f} sigma "
            f"(p = {halves.p_value:.2g})."
        )
    if likelihood.gaussianity:
        texts += _gaussianity(likelihood.gaussianity)
    return texts


def _gaussianity(tests: SimulationTests) -> list[str]:
    title = "Gaussianity"
    if tests.n_averaged > 1:
        title += f" of an average of {tests.n_averaged:.3g} patches"
    outcome = report.outcome(tests.passed)
    if tests.coverage_is_sound:
        outcome = "the simulations are not quite Gaussian, but the measured coverage is right"
    bins = "compressed bins" if tests.bins_are_compressed else "bins"
    return [
        f"{title}: {outcome}.",
        f"  each simulation's chi2 against the others: {_chi2_spread(tests)}",
        f"  skewed {bins}: {ranges(tests.skewed_bins) or 'none'} (largest skewness "
        f"{tests.largest_skewness:.2f}, limit {tests.skewness_limit:.2f})",
        f"  sparse (often zero) {bins}: {ranges(tests.sparse_bins) or 'none'}",
        f"  {_outliers(tests)}",
    ]


def _chi2_spread(tests: SimulationTests) -> str:
    if tests.chi2_spread is None:
        text = "not tested, as there are too few simulations or usable bins"
    else:
        text = (
            f"{tests.chi2_spread:.2f} times as scattered as for Gaussian simulations "
            f"(p = {tests.chi2_spread_p_value:.2g})"
        )
    flagged = {*tests.skewed_bins, *tests.sparse_bins}
    if flagged:
        text += f", with the {counted(len(flagged), 'flagged bin')} left out"
        if tests.chi2_spread_all_bins is not None:
            text += f"; {tests.chi2_spread_all_bins:.2f} with all bins"
    return text


def _outliers(tests: SimulationTests) -> str:
    if not tests.outliers:
        return "outlying simulations: none"
    names = listing(f"{outlier.name} ({outlier.sigma:.1f} sigma)" for outlier in tests.outliers)
    return f"outlying simulations, left out above: {names}"
