"""The report of `covlike calibrate` as sentences and a table."""

from covlike_cobaya.commands import report
from covlike_cobaya.commands.calibrate.files import NO_FURTHER_CORRECTION
from covlike_cobaya.commands.calibrate.result import CalibrateResult, SavedCalibration
from covlike_cobaya.diagnostics.calibration import CalibratedLikelihood, CalibratedRun
from covlike_cobaya.errors import counted
from covlike_cobaya.stats import FORMS


def report_text(result: CalibrateResult, calibrated: CalibratedRun, plot_line: str) -> str:
    """The `findings`, the files and what to do next."""
    if result.run_file is None:
        return report.sections(findings(result, calibrated), plot_line)
    written = [*(each.calibration for each in result.likelihoods.values()), result.covmat]
    names = ", ".join(str(file) for file in written if file)
    next_step = f"Next: {report.command('cobaya-run', result.run_file)}"
    last_lines = report.lines(f"Wrote {names}", plot_line, next_step)
    return report.sections(findings(result, calibrated), last_lines)


def findings(result: CalibrateResult, calibrated: CalibratedRun) -> str:
    """What each calibration gained, and the error bars before and after."""
    parts = [_about(name, likelihood) for name, likelihood in calibrated.likelihoods.items()]
    for name, reason in result.left_alone.items():
        parts.append(report.paragraph(f"{name} is left as it is: {reason}"))
    if result.parameters:
        parts.append(_error_bars(result, calibrated))
    parts.append(report.warnings(result.warnings))
    parts += [_about_export(each) for each in result.likelihoods.values() if each.export]
    return report.sections(*parts)


def _about(name: str, likelihood: CalibratedLikelihood) -> str:
    combinations = counted(likelihood.n_combinations, "combination")
    held_out_chi2 = report.with_error(
        likelihood.held_out_chi2_mean, likelihood.held_out_chi2_sd, decimals=1
    )
    assert likelihood.fit is not None
    return report.statements(
        [
            f"{name}: {likelihood.n_sims} simulations for {likelihood.n_data} data points, which "
            f"constrain {combinations} of parameters.",
            f"Covariance chosen to weigh the data: {likelihood.part.result.choice}.",
            likelihood.verdict,
            f"Fit: {report.goodness_of_fit(likelihood.fit)}",
            f"Simulations that were left out and fitted in the same way have {held_out_chi2}.",
        ]
    )


def _error_bars(result: CalibrateResult, calibrated: CalibratedRun) -> str:
    classes = {likelihood.class_before for likelihood in calibrated.likelihoods.values()}
    before = classes.pop() if len(classes) == 1 else "your classes"
    errors = list(result.parameters.values())

    # No class gets two columns.
    columns: dict[str, list[float | None]] = {}
    if before != "Calibrated":
        columns[f"before ({before})"] = [each.error_before for each in errors]
    if before != "MatchingPrior":
        columns["MatchingPrior"] = [each.error_matching_prior for each in errors]
    columns["after (Calibrated)"] = [each.error_after for each in errors]
    rows = []
    for index, name in enumerate(result.parameters):
        cells = [report.number(column[index], ".3g") for column in columns.values()]
        rows.append([name, f"{errors[index].best_fit:.5g}", *cells])

    texts = [report.table(["error bars", "best fit", *columns], rows)]
    if calibrated.errors_before is not None and _old_form_ignores_scatter(calibrated):
        texts.append(
            f"{before} leaves out some of the covariance's noise: its error bars are too small."
        )
    if any(None in column for column in columns.values()):
        texts.append("-: too few simulations")
    return report.lines(*texts)


def _old_form_ignores_scatter(calibrated: CalibratedRun) -> bool:
    """Whether all likelihoods had the same form, and its error bars are known to be too small."""
    forms = {likelihood.form_before for likelihood in calibrated.likelihoods.values()}
    if len(forms) != 1:
        return False
    form = forms.pop()
    return form is not None and not FORMS[form].allows_for_scatter


def _about_export(saved: SavedCalibration) -> str:
    sentences = [f"Exported {saved.export}.", NO_FURTHER_CORRECTION]
    if saved.has_known_covariance:
        sentences.append("Add your known_covariance to it.")
    sentences.append("It holds for these cuts alone.")
    return report.paragraph(" ".join(sentences))
