"""What all plots share: colours, figures that need no screen, and safe labels."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from covlike_cobaya.commands.latex import is_plain_mathematics
from covlike_cobaya.stats.arrays import Floats

# From Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, RED, GREEN = "#0072B2", "#D55E00", "#009E73"

#: A form has the same colour in every plot.
FORM_COLORS = {
    "gaussian": "#777777",
    "hartlap": RED,
    "percival_2014": "#CC79A7",
    "matching_gaussian": "#56B4E9",
    "t_distribution": "#E69F00",
    "matching_prior": BLUE,
    "exact_coverage": "#5D3A9B",
    "calibrated": GREEN,
}


def form_color(form: str) -> str:
    """A form's colour, or black if it has none. So a new form needs no entry here."""
    return FORM_COLORS.get(form, "black")


def new_figure(width: float, height: float) -> Figure:
    """A figure of this size in inches, outside pyplot's global state."""
    return Figure(figsize=(width, height), layout="constrained")


def plain_text(text: object) -> str:
    """A user's name or label, kept from being read as mathematics."""
    return str(text).replace("$", r"\$")


def can_typeset(latex: str) -> bool:
    """Whether this is plain mathematics that Matplotlib, which knows a part of LaTeX, can draw."""
    if not is_plain_mathematics(latex):
        return False
    try:
        MathTextParser("path").parse(f"${latex}$")
    except (ValueError, RecursionError):
        return False
    return True


def as_mathematics(label: str) -> str | None:
    """A parameter's label between dollars, or None if it is anything but mathematics."""
    return f"${label}$" if can_typeset(label) else None


def unit_gaussian(reach: float) -> tuple[Floats, Floats]:
    """The x and y of the bell curve that is drawn over a histogram, out to ±``reach``."""
    x = np.linspace(-reach, reach, 200)
    return x, np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)
