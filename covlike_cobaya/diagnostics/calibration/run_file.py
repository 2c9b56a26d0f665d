"""The run file that uses a calibration."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from cobaya.parameterization import expand_info_param

from covlike_cobaya.diagnostics.calibration.run import CalibratedRun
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
    """A run with its likelihoods calibrated, which starts at the best fit.

    Parameters
    ----------
    info : mapping
        The run as given to `calibrate_run`. It is not changed.
    calibrated : CalibratedRun
    files : mapping
        Each calibrated likelihood's file.
    covmat : Path
        The file with the proposal matrix.
    output : str
        The prefix of the new chain.

    Returns
    -------
    dict
        An input for Cobaya.
    """
    new = {key: copy.deepcopy(value) for key, value in info.items() if key != "post"}
    for name, result in calibrated.likelihoods.items():
        file = _as_option(files[name], result.block.options.get("path"))
        new["likelihood"][name] = result.block.calibrated(file)
    fit, params = calibrated.fit, new.get("params") or {}
    # With the others held still, so that a start drawn from these stays on a narrow ridge.
    steps = fit.sigma / np.sqrt(
        np.linalg.inv(fit.covariance / np.outer(fit.sigma, fit.sigma)).diagonal()
    )
    for name, value, step in zip(fit.names, fit.point.tolist(), steps.tolist(), strict=True):
        if name in params or "auto_params" not in info:
            entry = dict(expand_info_param(params[name]) if name in params else {})
            step = float(f"{step:.3g}")
            ref = {"dist": "norm", "loc": float(f"{value:.12g}"), "scale": step}
            params[name] = {**entry, "ref": ref, "proposal": step}
    samplers = new.get("sampler") or "mcmc"
    samplers = {samplers: None} if isinstance(samplers, str) else samplers
    for name in set(samplers) & set(_TAKE_COVMAT):
        kept = {k: v for k, v in (samplers[name] or {}).items() if k != "covmat_params"}
        samplers[name] = {**kept, "covmat": str(covmat)}
    return {**new, "params": params, "sampler": samplers, "output": output}


def _as_option(file: Path, folder: Any) -> str:
    """The name under which a block with this ``path`` finds the file: relative if possible."""
    if folder is None:
        return str(file)
    whole, start = file.absolute(), resolve_path(folder).absolute()
    return str(whole.relative_to(start) if whole.is_relative_to(start) else whole)
