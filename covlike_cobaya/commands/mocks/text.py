"""The report of `covlike mocks` as sentences and tables."""

from collections import defaultdict

from covlike_cobaya.commands import report
from covlike_cobaya.commands.mocks.result import flagged_mocks
from covlike_cobaya.diagnostics.mocks import MockFits, Summary
from covlike_cobaya.errors import listing


def report_text(fits: MockFits, summary: Summary) -> str:
    """The verdict, the figures of the mocks and of the real data, and how they were found."""
    parts = [_verdict(summary), _mocks_table(summary)]
    if not fits.data.flag:
        parts += [_data_table(summary), _about_chi2(fits, summary)]
    notes = [
        *summary.remarks,
        _about_the_truth(fits),
        *fits.notes,
        _about_the_method(fits, summary),
        *_about_flagged_mocks(fits),
    ]
    return report.sections(*parts, report.notes(notes))


def _verdict(summary: Summary) -> str:
    reasons = summary.problems or [
        f"The fits of {len(summary.fits)} mocks show no bias and no error bar that is too small, "
        "and the data fit about as well as the mocks do. With this many mocks, a bias is measured "
        f"to +- {summary.bias_precision:.2f} error bars."
    ]
    return report.statements([report.verdict(passed=not summary.problems), *reasons])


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
    return (
        f"Each mock was left out of the covariance and fitted by importance sampling: {how}. "
        f"That took {fits.n_model_calls} model calls. Sampling moves a mean by at most about "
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
