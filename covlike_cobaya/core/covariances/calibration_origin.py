"""What ties a calibration to the likelihood that it was made for."""

import sys
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from covlike_cobaya.core.dataset import Dataset
from covlike_cobaya.core.fingerprint import Fingerprint, digest, error_bars
from covlike_cobaya.stats.arrays import Floats

if TYPE_CHECKING:
    from covlike_cobaya.core.likelihood import Likelihood

#: What a change in each entry of a fingerprint means. The first that differs is named.
CHANGES = {
    "select": "the cuts (select) have",
    "compression": "the compression has",
    **dict.fromkeys(
        ("n_sims", "covariance", "variances", "simulations"),
        "the simulations, or their scale, have",
    ),
    "groups": "the option groups has",
    **dict.fromkeys(("coordinates", "blocks"), "the data's x, or their blocks, have"),
    **dict.fromkeys(("templates", "template_widths"), "the templates, or their priors, have"),
    "known_covariance": "known_covariance has",
}


@dataclass(frozen=True)
class Origin:
    """The run that a calibration was made for. One for any model has only a fingerprint."""

    #: Empty if the calibration is tied to no files.
    fingerprint: Fingerprint = field(default_factory=dict)
    #: The parameters that the likelihood's models took, at the best fit.
    inputs: Mapping[str, float] = field(default_factory=dict)
    #: For each sampled parameter that reaches the likelihood: its prior's width and its error bar.
    free: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    #: The run's other likelihoods and external priors.
    others: tuple[str, ...] = ()


def any_model_fingerprint(dataset: Dataset, approximate: Floats | None) -> dict[str, list[float]]:
    """The numbers that stand for all that the covariance for any model is made from."""
    found = _simulations_fingerprint(dataset)
    if dataset.x is not None:
        found["coordinates"] = digest(np.cbrt(np.nan_to_num(dataset.x)))
    if dataset.block_sizes is not None:
        found["blocks"] = digest(np.array(dataset.block_sizes, dtype=float))
    if approximate is not None:
        found["approximate"] = digest(approximate, _sigma(dataset))
    return found


def one_fit_fingerprint(like: "Likelihood", inputs: Mapping[str, float]) -> dict[str, list[float]]:
    """The numbers that tie one fit's calibration to it. A templates' model gets ``inputs``."""
    whole, templates = like.fingerprint(), like.templates
    found = _simulations_fingerprint(like.dataset)
    found |= {key: whole[key] for key in ("data", "templates", "known_covariance") if key in whole}
    if templates is None:
        return found
    count, model = templates.count, templates.model
    if model and not model.theory:
        if not set(model.required) <= set(inputs):  # a theory's derived arrays, or a new argument
            found["templates"] = [float(len(model.required)), 0.0]
        else:
            rows = like.dataset.compress(model(inputs).mean)
            found["templates"], count = digest(rows, _sigma(like.dataset)), len(rows)
    if count is not None:
        found["template_widths"] = digest(
            np.nan_to_num(np.log(templates.widths(count)), posinf=999)
        )
    return found


def how_to_calibrate() -> str:
    """The remedy for a calibration file, with the run file's name if this program was given one."""
    names = [word for word in sys.argv[1:] if word.endswith((".yaml", ".yml"))]
    run_file = names[0] if len(names) == 1 else "RUN.yaml"
    return (
        "Remove the option calibration, to get a covariance that suits any model. Or run "
        f"`covlike calibrate {run_file}`, and use the run file that it writes."
    )


def _simulations_fingerprint(dataset: Dataset) -> dict[str, list[float]]:
    found = dataset.fingerprint(np.asarray(dataset.covariance))
    found = {name: numbers for name, numbers in found.items() if name in CHANGES}
    found["n_sims"] = [float(dataset.n_sims or 0), 0.0]
    if dataset.groups is not None:
        found["groups"] = digest(dataset.groups + 1.0)
    return found


def _sigma(dataset: Dataset) -> Floats:
    return error_bars(np.asarray(dataset.covariance))
