"""The run file that uses a calibration."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.parameterization import expand_info_param

from covlike_cobaya.diagnostics.calibration.results import CalibratedRun
from covlike_cobaya.diagnostics.fitting import BestFit
from covlike_cobaya.inputs import resolve_path

#: The samplers that take a proposal matrix as ``covmat``.
_TAKE_COVMAT = ("mcmc", "minimize")


def calibrated_info(
    info: Mapping[str, Any],
    calibrated: CalibratedRun,
    files: Mapping[str, Path],
    covmat: Path,
    output: str,
) -> dict[str, Any]:
    """An input for Cobaya, with the likelihoods calibrated, which starts at the best fit.

    Parameters
    ----------
    info : mapping
        The run as given to `calibrate_run`. It is not changed.
    calibrated : CalibratedRun
        What that found.
    files : mapping
        Each calibrated likelihood's file.
    covmat : Path
        The file with the proposal matrix.
    output : str
        The prefix of the new chain.
    """
    new = {key: copy.deepcopy(value) for key, value in info.items() if key != "post"}
    for name, result in calibrated.likelihoods.items():
        file = _as_option(files[name], result.block.options.get("path"))
        new["likelihood"][name] = result.block.calibrated(file)
    params = _starting_at(calibrated.fit, new.get("params") or {}, "auto_params" in info)
    sampler = _with_covmat(new.get("sampler") or "mcmc", covmat)
    return {**new, "params": params, "sampler": sampler, "output": output}


def _starting_at(fit: BestFit, params: Mapping[str, Any], has_auto: bool) -> dict[str, Any]:
    """The run's ``params``, with a ``ref`` and a ``proposal`` for each sampled parameter."""
    # Each error bar with the others held still, so that a start drawn from these stays on a ridge.
    correlation = fit.covariance / np.outer(fit.sigma, fit.sigma)
    steps = fit.sigma / np.sqrt(np.linalg.inv(correlation).diagonal())
    new = dict(params)
    for name, value, step in zip(fit.names, fit.point.tolist(), steps.tolist(), strict=True):
        if has_auto and name not in params:  # an entry of ours would displace that of auto_params
            continue
        entry = expand_info_param(params[name]) if name in params else {}
        step = float(f"{step:.3g}")
        ref = {"dist": "norm", "loc": float(f"{value:.12g}"), "scale": step}
        new[name] = {**entry, "ref": ref, "proposal": step}
    return new


def _with_covmat(sampler: str | Mapping[str, Any], covmat: Path) -> dict[str, Any]:
    """The run's ``sampler``, with the proposal matrix if it takes one."""
    new: dict[str, Any] = {sampler: None} if isinstance(sampler, str) else dict(sampler)
    for name in set(new) & set(_TAKE_COVMAT):
        options = dict(new[name] or {})
        options.pop("covmat_params", None)
        new[name] = {**options, "covmat": str(covmat)}
    return new


def _as_option(file: Path, folder: Any) -> str:
    """The name under which a block with this ``path`` finds the file: relative if possible."""
    if folder is None:
        return str(file)
    whole, start = file.absolute(), resolve_path(folder).absolute()
    return str(whole.relative_to(start) if whole.is_relative_to(start) else whole)
