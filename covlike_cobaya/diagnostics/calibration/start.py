"""Where the chain of a calibrated run starts."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from cobaya.yaml import yaml_dump, yaml_load

from covlike_cobaya.diagnostics.fitting import BestFit
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.stats.arrays import Floats

#: The middle of a ref lies at least so many of its widths inside the prior's bounds.
_MARGIN = 2
#: Refs are used if the priors allow this share of so many draws. Cobaya gives up after 40 or more.
_LEAST_ALLOWED, _N_DRAWS = 0.2, 100


def start_near(fit: BestFit, run: Evaluator) -> dict[str, dict[str, Any]]:
    """For each sampled parameter its ``prior``, and a ``ref`` and a ``proposal`` at the best fit.

    It is empty if the user's own are better: if there is another peak, or if hard cuts leave
    little room around the best fit.
    """
    if fit.other_peaks or not fit.names:
        return {}
    steps = _lone_sigma(fit)
    lower, upper = run.lower, run.upper
    margin = np.minimum(_MARGIN * steps, (upper - lower) / 2)
    middle = np.clip(fit.point, lower + margin, upper - margin)
    steps = np.minimum(steps, margin / _MARGIN)
    draws = np.random.default_rng(0).normal(middle, steps, (_N_DRAWS, len(middle)))
    if np.mean([run.priors_allow(draw) for draw in draws]) < _LEAST_ALLOWED:
        return {}

    entries, start = run.model.parameterization.sampled_params_info(), {}
    for name, value, step in zip(fit.names, middle.tolist(), steps.tolist(), strict=True):
        step = float(f"{step:.3g}")
        start[name] = {
            "prior": yaml_load(yaml_dump(entries[name]["prior"])),  # with no NumPy numbers
            "ref": {"dist": "norm", "loc": float(f"{value:.12g}"), "scale": step},
            "proposal": step,
        }
    return start


def proposal_matrix(fit: BestFit) -> Floats:
    """The posterior's covariance, or a diagonal one if Cobaya would refuse that.

    Cobaya asks for positive eigenvalues. Where parameters differ in size by some twenty powers of
    ten, rounding can turn the smallest negative.
    """
    if (np.linalg.eigvals(fit.covariance).real > 0).all():
        return fit.covariance
    return np.diag(_lone_sigma(fit) ** 2)


def _lone_sigma(fit: BestFit) -> Floats:
    """Each error bar with the others held still. A step of this size stays on a ridge."""
    correlation = fit.covariance / np.outer(fit.sigma, fit.sigma)
    return fit.sigma / np.sqrt(np.linalg.inv(correlation).diagonal())


def parameter_order(params: Mapping[str, Mapping[str, Any]]) -> list[str]:
    """The sampled and the fixed ones among the ``params`` of an updated run."""
    return [name for name, entry in params.items() if "prior" in entry or "value" in entry]
