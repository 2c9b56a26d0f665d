"""GetDist's triangle plots, for `covlike demo` and `covlike reweight`."""

from collections.abc import Mapping, Sequence
from typing import Any

from getdist import MCSamples, plots
from matplotlib import pyplot as plt
from matplotlib.figure import Figure

from covlike_cobaya.commands.plots.style import form_color


def draw_demo(
    samples: Mapping[str, MCSamples], labels: Sequence[str], truth: Mapping[str, float], sizes: str
) -> Figure:
    """Four fits, from back to front. The second is filled, and the last, the ideal, is dashed."""
    plotter = _new_plotter(width=6.5)
    plotter.settings.legend_fontsize = 12
    plotter.settings.figure_legend_frame = False
    plotter.triangle_plot(
        list(samples.values()),
        list(truth),
        filled=[False, True, False, False],
        contour_colors=[form_color(fit) for fit in samples],
        contour_ls=["-", "-", "-", "--"],
        contour_lws=[1.5, 1.5, 1.5, 1.2],
        legend_labels=labels,
        legend_loc="upper right",
        markers=truth,
        marker_args={"color": "black", "lw": 0.8, "ls": ":"},
    )
    caption = f"Dotted lines: the truth\n{sizes}\n(synthetic)"
    plotter.fig.text(0.97, 0.78, caption, ha="right", va="top")
    return _figure_of(plotter)


def draw_reweighted(samples: Sequence[MCSamples], forms: Sequence[str]) -> Figure:
    """A chain under each of the ``forms``. The first, which is the old one, is dashed."""
    n_params = samples[0].n
    plotter = _new_plotter(width=max(5, 1.6 * n_params))
    plotter.triangle_plot(
        list(samples),
        legend_labels=[each.label for each in samples],
        contour_colors=[form_color(form) for form in forms],
        contour_ls=["--"] + ["-"] * (len(forms) - 1),
        contour_lws=[1.5] * len(forms),
    )
    return _figure_of(plotter)


def _new_plotter(width: float) -> Any:
    plt.switch_backend("Agg")  # GetDist draws through pyplot, which would look for a screen.
    return plots.get_subplot_plotter(width_inch=width)


def _figure_of(plotter: Any) -> Figure:
    plt.close(plotter.fig)  # pyplot forgets the figure, which can still be saved.
    return plotter.fig
