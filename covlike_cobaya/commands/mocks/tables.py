"""The tables that `covlike mocks` writes: every fit as CSV, and their summary as LaTeX."""

import csv
import io
import math

from covlike_cobaya.commands.latex import as_text
from covlike_cobaya.commands.plots.style import as_mathematics
from covlike_cobaya.commands.report import rounded
from covlike_cobaya.diagnostics.mocks import Fit, MockFits, Summary
from covlike_cobaya.diagnostics.mocks.fits import PER_PARAMETER


def as_csv(fits: MockFits) -> str:
    """One row a mock, counted from 0, and a last one for the data. A flagged row has no numbers."""
    header = ["mock", "method", "flag", "chi2", "sampling_error"]
    for name in fits.names:
        # A spreadsheet would run a cell that starts with one of these signs as a formula.
        start = "'" if name.lstrip().startswith(("=", "+", "-", "@")) else ""
        header += [f"{start}{name}_{figure}" for figure in PER_PARAMETER]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    for index, fit in enumerate(fits.mocks):
        writer.writerow([index, *_csv_cells(fit)])
    writer.writerow(["data", *_csv_cells(fits.data)])
    return text.getvalue()


def _csv_cells(fit: Fit) -> list[str]:
    numbers = [fit.chi2, fit.sampling_error]
    for parameter in range(len(fit.mean)):
        numbers += [getattr(fit, figure)[parameter] for figure in PER_PARAMETER]
    cells = ["" if fit.flag else f"{number:.8g}" for number in numbers]
    return [fit.method, fit.flag, *cells]


def as_latex(fits: MockFits, summary: Summary) -> str:
    """A tabular that needs no package."""
    header = ["Parameter", "Truth", "Bias", "Scatter", "Mean error", "Coverage", "Data"]
    rows = [
        [
            as_mathematics(label) or as_text(name),
            _latex_number(parameter.truth),
            _latex_number(parameter.bias, parameter.bias_error),
            _latex_number(parameter.scatter, parameter.scatter_error),
            _latex_number(parameter.mean_error, parameter.mean_error_error),
            _latex_number(parameter.coverage, parameter.coverage_error),
            _latex_number(parameter.data_mean, parameter.data_sigma),
        ]
        for (name, parameter), label in zip(summary.parameters.items(), fits.labels, strict=True)
    ]
    lines = [
        f"% Fits of {len(summary.fits)} mocks. Coverage is that of the central 68.3% interval.",
        r"\begin{tabular}{lcccccc}",
        r"\hline",
        _latex_row(header),
        r"\hline",
        *map(_latex_row, rows),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _latex_row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _latex_number(value: float, error: float | None = None) -> str:
    if not math.isfinite(value):
        return "--"
    if error is None:
        digits = rounded(value, abs(value) * 1e-3)  # This keeps five significant digits.
        text = digits.value
    else:
        digits = rounded(value, error)
        text = rf"{digits.value} \pm {digits.error}"
    if digits.power:
        return rf"$({text}) \times 10^{{{digits.power}}}$"
    return f"${text}$"
