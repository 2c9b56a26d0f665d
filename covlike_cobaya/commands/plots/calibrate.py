"""The plot of `covlike calibrate`: a row for each likelihood."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

from covlike_cobaya.commands.plots.style import form_color, new_figure, plain_text, unit_gaussian
from covlike_cobaya.diagnostics.calibration import CalibratedLikelihood, CalibratedRun
from covlike_cobaya.stats.arrays import Floats

_COLOR = form_color("calibrated")
#: A larger matrix is averaged down to about this many pixels a side.
_MOST_PIXELS = 600


def draw(calibrated: CalibratedRun) -> Figure:
    """The correlation matrices before and after, the held-out pulls, and the fit's χ²."""
    n_rows = len(calibrated.likelihoods)
    figure = new_figure(14.5, 3.7 * n_rows)
    rows = figure.subplots(n_rows, 4, squeeze=False)
    for (name, likelihood), row in zip(calibrated.likelihoods.items(), rows, strict=True):
        before, after, pulls, chi2 = row
        dataset = likelihood.likelihood.dataset
        _draw_correlations(before, np.asarray(dataset.covariance))
        before.set_title(f"{plain_text(name)}: correlations in {dataset.n_sims} simulations")
        image = _draw_correlations(after, likelihood.part.result.covariance)
        after.set_title("Calibrated correlations")
        figure.colorbar(image, ax=after, shrink=0.9)
        if likelihood.n_combinations:
            _draw_pulls(pulls, likelihood)
        else:
            pulls.set_axis_off()
        _draw_chi2(chi2, likelihood)
    return figure


def _draw_correlations(axes: Axes, covariance: Floats) -> AxesImage:
    sigma = np.sqrt(covariance.diagonal())
    correlation = covariance / sigma
    correlation /= sigma[:, None]
    end = len(covariance) - 0.5
    axes.set(xlabel="data point", ylabel="data point")
    extent = (-0.5, end, end, -0.5)  # The axes count bins, even if a pixel holds several.
    return axes.imshow(_as_pixels(correlation), "RdBu_r", vmin=-1, vmax=1, extent=extent)


def _as_pixels(matrix: Floats) -> Floats:
    """The mean of each square of entries that shares a pixel."""
    size = len(matrix)
    starts = np.arange(0, size, math.ceil(size / _MOST_PIXELS))
    widths = np.diff([*starts, size])
    sums = np.add.reduceat(np.add.reduceat(matrix, starts, axis=1), starts, axis=0)
    return sums / np.outer(widths, widths)


def _draw_pulls(axes: Axes, likelihood: CalibratedLikelihood) -> None:
    pulls = np.ravel(likelihood.pulls)
    reach = max(4, math.ceil(np.abs(pulls).max()))
    edges = np.arange(-reach, reach + 0.1, 0.5).tolist()
    axes.hist(pulls, edges, density=True, color=_COLOR, alpha=0.7)
    axes.plot(*unit_gaussian(reach), "k", label="Gaussian")
    axes.set_title(f"Held-out pulls: {likelihood.share_within_one_sigma:.0%} within ±1")
    axes.set(xlabel="best fit of a simulation, in error bars", yticks=[])
    axes.legend(loc="upper right", frameon=False)


def _draw_chi2(axes: Axes, likelihood: CalibratedLikelihood) -> None:
    # A perfect fit leaves only rounding errors, whose range is too narrow to cut into bars.
    held_out = likelihood.part.result.held_out_chi2.round(9)
    axes.hist(held_out, 15, color=_COLOR, alpha=0.7, label="held-out simulations")
    axes.axvline(likelihood.chi2, color="k", label="data")
    axes.set(title=f"Fit: p = {likelihood.p_value:.2g}", xlabel=r"least $\chi^2$", yticks=[])
    axes.margins(y=0.25)
    axes.legend(loc="upper right", framealpha=0.9, edgecolor="none")
