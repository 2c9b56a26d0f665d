"""The report of `covlike mocks` as sentences and tables."""

from collections import defaultdict

from covlike_cobaya.commands import report, verdict
from covlike_cobaya.commands.mocks.result import flagged_mocks
from covlike_cobaya.diagnostics.mocks import MockFits, Summary
from covlike_cobaya.errors import listing


def report_text(fits: MockFits, summary: Summary) -> str:
    """The verdict, the figures of the mocks and of the real data, and how they were found."""
    parts = [_verdict(summary)]
    if summary.parameters:
        parts.append(_mocks_table(summary))
    if summary.parameters and not fits.data.flag:
        parts.append(_data_table(summary))
    if not fits.data.flag:
        parts.append(_about_chi2(fits, summary))
    notes = [*summary.remarks, *fits.notes]
    if summary.parameters:
        notes += [_about_the_truth(fits), _about_the_method(fits, summary)]
    return report.sections(*parts, report.notes([*notes, *_about_flagged_mocks(fits)]))


def _verdict(summary: Summary) -> str:
    texts = [verdict.headline(summary.verdict), *summary.problems]
    if summary.passed:
        texts.append(_what_passed(summary))
    if summary.judged:
        texts.append(
            f"As you asked, of the parameters only {listing(summary.judged, 20)} count here."
        )
    texts += [f"What to do: {text}" for text in summary.advice]
    return report.statements([*texts, *verdict.with_reasons(summary.not_judged)])


def _what_passed(summary: Summary) -> str:
    if not summary.parameters:
        return (
            "The run has no free parameter, so only its fit is tested. The data fit about as well "
            f"as {len(summary.fits)} mocks do."
        )
    which = " in the parameters that were judged" if summary.not_judged or summary.judged else ""
    return (
        f"The fits of {len(summary.fits)} mocks show no bias and no error bar that is too small"
        f"{which}, and the data fit about as well as the mocks do. With this many mocks, a bias is "
        f"measured to +- {summary.bias_precision:.2f} error bars."
    )


def _mocks_table(summary: Summary) -> str:
    header = ["parameter", "truth", "bias", "scatter", "mean error bar", "coverage (0.683)"]
    rows = [
        [
            name,
            f"{parameter.truth:.5g}",
            report.with_error(parameter.bias, parameter.bias_error),
            report.with_error(parameter.scatter, parameter.scatter_error),
            report.with_error(parameter.mean_error, parameter.mean_error_error),
            report.with_error(parameter.coverage, parameter.coverage_error, decimals=3),
        ]
        for name, parameter in summary.parameters.items()
    ]
    return report.table(header, rows)


def _data_table(summary: Summary) -> str:
    rows = []
    for name, parameter in summary.parameters.items():
        measured = report.with_error(parameter.data_mean, parameter.data_sigma)
        rows.append([name, measured, f"{100 * parameter.data_sigma_rank:.0f} %"])
    return report.table(["parameter", "real data", "mocks with a smaller error bar"], rows)


def _about_chi2(fits: MockFits, summary: Summary) -> str:
    texts = [f"Fit of {name}: {report.goodness_of_fit(fit)}" for name, fit in fits.goodness.items()]
    mocks_chi2 = report.with_error(summary.mocks_chi2_mean, summary.mocks_chi2_sd, decimals=1)
    texts.append(f"At their own best fits, the mocks have chi2 = {mocks_chi2}.")
    if fits.p_value is None:
        texts.append(
            f"The data have chi2 = {summary.data_chi2:.1f} in all. By the mocks, the chance of a "
            f"worse fit is {summary.chi2_p:.2g}."
        )
    return report.statements(texts)


def _about_the_truth(fits: MockFits) -> str:
    if all(name in fits.given for name in fits.names):
        return "The truth is as given."
    start = "The truth is"
    if fits.given:
        start = f"The truth is as given for {listing(fits.given)}. For the rest it is"
    return (
        f"{start} the best fit to the mocks' mean, which cannot show a bias of the model itself. "
        "For that, give the simulations' input values with --truth."
    )


def _about_the_method(fits: MockFits, summary: Summary) -> str:
    surrogate_error = max(fits.surrogate_error, 0.001)  # "Within 0.000" would claim too much.
    phrases = {
        "surrogate": "on a polynomial in place of the model, whose ln L was within "
        f"{surrogate_error:.3f} of the real one on fresh calls",
        "bank": "on a shared bank of real model calls",
    }
    how = ", and ".join(f"{count} {phrases[method]}" for method, count in summary.methods.items())
    calls = f"{fits.n_model_calls} model calls"
    if fits.n_slow_calls < fits.n_model_calls / 2:
        calls += f", at {fits.n_slow_calls} different values of the slow parameters"
    if fits.n_cached_calls:
        calls += f", and {fits.n_cached_calls} more from the cache"
    return (
        f"The mocks were fitted, {how}. That took {calls}. Sampling moves a mean by at most about "
        f"{summary.sampling_error:.2f} error bars."
    )


def _about_flagged_mocks(fits: MockFits) -> list[str]:
    mocks_by_reason = defaultdict(list)
    for flagged in flagged_mocks(fits):
        mocks_by_reason[flagged.reason].append(flagged.mock)
    return [
        f"Left out, as {reason}: mock {listing(mocks)} (counted from 0)."
        for reason, mocks in mocks_by_reason.items()
    ]
