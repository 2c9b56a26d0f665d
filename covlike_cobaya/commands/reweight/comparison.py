"""The old and new posteriors of `covlike reweight`, in GetDist's triangle and LaTeX table."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from getdist import MCSamples
from getdist.types import ResultTable
from matplotlib.figure import Figure

from covlike_cobaya.commands.latex import as_upright
from covlike_cobaya.commands.plots.style import can_typeset
from covlike_cobaya.commands.plots.triangles import draw_reweighted
from covlike_cobaya.diagnostics.reweighting import Chain, Reweighting
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats import FORMS
from covlike_cobaya.stats.arrays import Floats


def draw_comparison(results: Sequence[Reweighting], names: Sequence[str]) -> Figure:
    """The parameters ``names`` under the chain's form and each new one."""
    forms = [results[0].old_form.form, *(result.new_form.form for result in results)]
    return draw_reweighted(_old_and_new(results, names), forms)


def comparison_table(results: Sequence[Reweighting], names: Sequence[str]) -> str:
    """The same as a LaTeX table."""
    samples = _old_and_new(results, names)
    titles = [each.label for each in samples]
    # This asks for one column of parameters, and for GetDist's first limit, which is 68 %.
    return ResultTable(1, samples, limit=1, titles=titles).tableTex() + "\n"


def _old_and_new(results: Sequence[Reweighting], names: Sequence[str]) -> list[MCSamples]:
    if not names:
        raise InputError("the chain samples no parameter, so there is nothing to compare.")
    first = results[0]
    old_title = f"{FORMS[first.old_form.form].class_name} (old)"
    samples = [_samples(first, first.old_weights, names, old_title)]
    for result in results:
        title = FORMS[result.new_form.form].class_name
        if result.too_wide:
            title += " (do not quote: too wide)"
        samples.append(_samples(result, result.new_weights, names, title))
    return samples


def _samples(result: Reweighting, weights: Floats, names: Sequence[str], title: str) -> MCSamples:
    columns = list(result.parameters)
    points = result.points[:, [columns.index(name) for name in names]]
    for name, values in zip(names, points.T, strict=True):
        if np.ptp(values) == 0:
            raise InputError(f"{name} never moves after burn-in, so it cannot be shown.")
    # GetDist would read some characters of a name as wildcards, so it gets names of our own.
    aliases = {name: f"p{index}" for index, name in enumerate(names)}
    params = result.chain.info["params"]
    return MCSamples(
        samples=points,
        weights=weights,
        names=list(aliases.values()),
        labels=[_label(name, params[name].get("latex")) for name in names],
        ranges={aliases[name]: _hard_edges(result.chain, name) for name in names},
        label=title,
    )


def _hard_edges(chain: Chain, name: str) -> list[Any]:
    """The ends of the prior, across which GetDist must not smooth. A seam is no edge."""
    return [None, None] if chain.period(name) else chain.bounds(name)


def _label(name: str, latex: Any) -> str:
    """The run's own label if Matplotlib can set it, or else the name as text."""
    if isinstance(latex, str) and can_typeset(latex):
        return latex
    return as_upright(name)
