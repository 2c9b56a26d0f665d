"""What ties a calibration to the likelihood that it was made for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from covlike_cobaya.core.dataset import Dataset
from covlike_cobaya.core.fingerprint import Fingerprint, bin_sigmas, digest
from covlike_cobaya.stats.arrays import Floats

if TYPE_CHECKING:
    from covlike_cobaya.core.likelihood import Likelihood

#: What a change in each entry of a fingerprint means. The first that differs is named.
CHANGES = {
    "select": "the cuts (select) have",
    "compression": "the compression has",
    "n_sims": "the simulations, or their scale, have",
    "covariance": "the simulations, or their scale, have",
    "variances": "the simulations, or their scale, have",
    "simulations": "the simulations, or their scale, have",
    "groups": "the option groups has",
    "coordinates": "the data's x, or their blocks, have",
    "blocks": "the data's x, or their blocks, have",
    "templates": "the templates, or their priors, have",
    "template_widths": "the templates, or their priors, have",
    "known_covariance": "known_covariance has",
}
#: Stands for the logarithm of a flat prior's width. Stored files hold it, so never change it.
_LOG_OF_FLAT = 999


@dataclass(frozen=True)
class Probe:
    """What a run gives at one point. Where its posterior is zero, there is only the point."""

    #: The sampled parameters.
    point: Mapping[str, float]
    #: The model of the calibrated likelihood, after cuts and compression.
    prediction: Sequence[float] = ()
    #: The log-posterior without that likelihood: all priors and the other likelihoods.
    log_rest: float = 0.0

    @property
    def is_allowed(self) -> bool:
        return len(self.prediction) > 0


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
    #: The best fit, a point just beside it, and a few around it. Formats 1 and 2 have none.
    probes: tuple[Probe, ...] = ()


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
        if set(model.required) <= set(inputs):
            rows = like.dataset.compress(model(inputs).mean)
            found["templates"] = digest(rows, _sigma(like.dataset))
            count = len(rows)
        else:
            # It takes arrays from a theory, or has a new argument, so it cannot be called here.
            found["templates"] = _as_digest(len(model.required))
    if count is not None:
        log_widths = np.nan_to_num(np.log(templates.widths(count)), posinf=_LOG_OF_FLAT)
        found["template_widths"] = digest(log_widths)
    return found


def how_to_calibrate() -> str:
    """The remedy for a calibration file that is missing, damaged or out of date."""
    return (
        "Remove the option calibration, to get a covariance that suits any model. Or run "
        "`covlike calibrate RUN.yaml`, and use the run file that it writes."
    )


def _simulations_fingerprint(dataset: Dataset) -> dict[str, list[float]]:
    found = dataset.fingerprint(np.asarray(dataset.covariance))
    found = {name: numbers for name, numbers in found.items() if name in CHANGES}
    found["n_sims"] = _as_digest(dataset.n_sims or 0)
    if dataset.groups is not None:
        found["groups"] = digest(dataset.groups + 1.0)
    return found


def _as_digest(count: int) -> list[float]:
    """A whole number as a fingerprint's entry: a size with no length, so it must match exactly."""
    return [float(count), 0.0]


def _sigma(dataset: Dataset) -> Floats:
    return bin_sigmas(np.asarray(dataset.covariance))
