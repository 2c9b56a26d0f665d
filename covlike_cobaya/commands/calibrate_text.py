"""What `covlike calibrate` prints, as JSON and as text."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from scipy.stats import chi2 as chi2_law

from covlike_cobaya.commands.report import table
from covlike_cobaya.diagnostics.calibration.run import (
    LEAST_GAIN,
    TOO_NONLINEAR,
    CalibratedLikelihood,
    CalibratedRun,
)
from covlike_cobaya.stats import FORMS

NO_FURTHER_CORRECTION = (
    "Use this covariance in a plain Gaussian likelihood, with no further correction: no Hartlap "
    "or Percival factor, and no t-distribution."
)


def summary(
    result: CalibratedRun, files: Mapping[str, Path], exports: Mapping[str, Path]
) -> dict[str, Any]:
    """The report's data."""
    fit = result.fit
    columns = {
        "best_fit": fit.point,
        "error_before": result.errors_before,
        "error_matching_prior": result.errors_matching_prior,
        "error_after": fit.sigma,
    }
    likelihoods = {
        name: {"calibration": files[name], "export": exports.get(name), **_facts(one)}
        for name, one in result.likelihoods.items()
    }
    return {
        "parameters": {
            name: {key: None if values is None else values[i] for key, values in columns.items()}
            for i, name in enumerate(fit.names)
        },
        "likelihoods": likelihoods,
        "left_alone": result.left_alone,
        "warnings": [f"{n}: {w}" for n, one in result.likelihoods.items() for w in _warnings(one)],
        "n_model_calls": result.n_model_calls,
    }


def _facts(one: CalibratedLikelihood) -> dict[str, Any]:
    result, (n_data, n_combinations) = one.part.result, one.part.jacobian.shape
    return {
        "class_before": FORMS[one.block.form].class_name if one.block.form else "Calibrated",
        "n_sims": len(result.held_out_chi2),
        "n_data": n_data,
        "n_combinations": n_combinations,
        "choice": result.choice,
        "gain": result.gain,
        "worth": result.worth,
        "chi2": one.chi2,
        "held_out_chi2_mean": result.held_out_chi2.mean(),
        "held_out_chi2_sd": result.held_out_chi2.std(ddof=1),
        "p_value": one.p_value,
        "nonlinearity": one.nonlinearity,
        "has_known_covariance": one.likelihood.known_covariance is not None,
    }


def _warnings(one: CalibratedLikelihood) -> list[str]:
    found, held_out = [], one.part.result.held_out_chi2
    if one.nonlinearity is None:
        found.append(
            "the model cannot be computed one error bar away from the best fit, so it is not known "
            "whether it is linear enough for one calibration."
        )
    elif one.nonlinearity > TOO_NONLINEAR:
        found.append(
            "the model is too non-linear for one calibration: within one error bar it bends by "
            f"{one.nonlinearity:.1f} sigma of the data, and above {TOO_NONLINEAR:g} the error bars "
            "may be off. Test them with `covlike mocks`, or narrow the priors of loose parameters."
        )
    # A rank cannot tell one in a hundred from one in a million, so the tail is that of a χ² law.
    if held_out.var() > 1e-12 and one.chi2 > held_out.max():
        scale = held_out.var(ddof=1) / (2 * held_out.mean())
        if chi2_law.sf(one.chi2 / scale, held_out.mean() / scale) < 1e-3:
            found.append(
                f"the data fit far worse than any simulation does (chi2 = {one.chi2:.4g}, against "
                f"at most {held_out.max():.4g}). No covariance makes the error bars of such a fit "
                "honest. Check the model, the cuts and covariance_scale, and that each parameter's "
                "ref is near the best fit."
            )
    return found


def describe(data: Mapping[str, Any], plot_line: str) -> str:
    """The report's text, from its data."""
    likelihoods = data["likelihoods"]
    paragraphs = [_about(name, facts) for name, facts in likelihoods.items()]
    paragraphs += [
        _fill(f"{name} is left as it is: {why}") for name, why in data["left_alone"].items()
    ]
    paragraphs.append(_errors(data))
    paragraphs += [_fill(f"WARNING: {warning}") for warning in data["warnings"]]
    for facts in likelihoods.values():
        if facts["export"]:
            known = " Add your known_covariance to it." * facts["has_known_covariance"]
            rest = "It holds for these cuts alone."
            text = f"Exported {facts['export']}. {NO_FURTHER_CORRECTION}{known} {rest}"
            paragraphs.append(_fill(text))
    written = [*(facts["calibration"] for facts in likelihoods.values()), data["covmat"]]
    plot = plot_line.replace("\n\n", "\n")
    wrote = ", ".join(map(str, written))
    paragraphs.append(f"Wrote {wrote}{plot}\nNext: cobaya-run {data['run_file']}")
    return "\n\n".join(paragraphs)


def _about(name: str, facts: Mapping[str, Any]) -> str:
    gain, worth, count = facts["gain"], facts["worth"], facts["n_combinations"]
    if gain is None:
        verdict = (
            "The sample covariance gives no honest error bars from so few simulations. It would "
            f"need about {worth} or more to match these."
        )
    elif gain < LEAST_GAIN:
        verdict = (
            "Calibrating gains nothing here: the error bars are no more than "
            f"{LEAST_GAIN - 1:.0%} tighter than the sample covariance's honest ones. You may as "
            "well use MatchingPrior, which rests on a theorem."
        )
    else:
        verdict = (
            f"Honest error bars are {1 - 1 / gain:.0%} smaller than with the sample covariance, "
            f"which would need about {worth} simulations or more to match them."
        )
    lines = [
        f"{name}: {facts['n_sims']} simulations for {facts['n_data']} data points, which constrain "
        f"{count} combination{'s' * (count != 1)} of parameters.",
        f"Covariance chosen to weigh the data: {facts['choice']}.",
        verdict,
        f"Fit: the data have chi2 = {facts['chi2']:.1f}. Simulations that were left out and "
        f"fitted in the same way have {facts['held_out_chi2_mean']:.1f} +- "
        f"{facts['held_out_chi2_sd']:.1f} (p = {facts['p_value']:.2g}).",
    ]
    return "\n".join(map(_fill, lines))


def _errors(data: Mapping[str, Any]) -> str:
    classes = {facts["class_before"] for facts in data["likelihoods"].values()}
    before = classes.pop() if len(classes) == 1 else "your classes"
    columns = {"error_before": f"before ({before})", "error_matching_prior": "MatchingPrior"}
    if before in ("MatchingPrior", "Calibrated"):
        del columns["error_matching_prior" if before == "MatchingPrior" else "error_before"]
    columns["error_after"] = "after (Calibrated)"
    rows = [
        [name, f"{found['best_fit']:.5g}", *(found[key] and f"{found[key]:.3g}" for key in columns)]
        for name, found in data["parameters"].items()
    ]
    text = table(["error bars", "best fit", *columns.values()], rows)
    if before in ("Gaussian", "Hartlap", "TDistribution") and rows[0][2]:
        text += (
            f"\n{before} leaves out some of the covariance's noise: its error bars are too small."
        )
    return text + "\n-: too few simulations" * (None in rows[0])


def _fill(text: str) -> str:
    return textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False)
