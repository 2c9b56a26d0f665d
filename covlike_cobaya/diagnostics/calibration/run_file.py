"""The run that uses a calibration."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cobaya.parameterization import expand_info_param
from cobaya.tools import deepcopy_where_possible

from covlike_cobaya.diagnostics.calibration.results import CalibratedRun
from covlike_cobaya.inputs import resolve_path

#: The samplers that take a proposal matrix as ``covmat``.
_TAKE_COVMAT = ("mcmc", "minimize")


def calibrated_info(
    info: Mapping[str, Any],
    calibrated: CalibratedRun,
    files: Mapping[str, Path],
    covmat: Path | None,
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
    covmat : Path or None
        The file with the proposal matrix. With None, the sampler keeps its own.
    output : str
        The prefix of the new chain.
    """
    new = {key: value for key, value in info.items() if key != "post"}
    new["likelihood"] = dict(info["likelihood"])
    for name, result in calibrated.likelihoods.items():
        file = _as_option(files[name], result.block.options.get("path"))
        new["likelihood"][name] = result.block.calibrated(file)
    # Unlike copy.deepcopy, this parts the entries that a YAML alias joins.
    new = deepcopy_where_possible(new)
    for name, start in calibrated.start.items():
        for params in _places_of(name, new, calibrated.parameter_order):
            entry = params.get(name) or {}
            if not isinstance(entry, Mapping):
                entry = expand_info_param(entry)
            # An entry with no prior would make a derived parameter of an inherited one.
            prior = entry.get("prior", start["prior"])
            params[name] = {**entry, **start, "prior": prior}
    sampler = new.get("sampler") or ("mcmc" if calibrated.fit.names else "evaluate")
    return {**new, "sampler": _with_covmat(sampler, covmat), "output": output}


def _places_of(name: str, info: dict[str, Any], order: list[str]) -> list[dict[str, Any]]:
    """The ``params`` in which to say where a parameter starts: the run's, or its components'."""
    params = info.get("params") or {}
    if name in params:
        return [params]
    blocks = [*info["likelihood"].values(), *(info.get("theory") or {}).values()]
    inner = [block.get("params") for block in blocks if isinstance(block, Mapping)]
    defining = [each for each in inner if isinstance(each, dict) and name in each]
    # Else it comes from a class's defaults. An entry of ours must not move it ahead of another
    # parameter, since some likelihoods tell their parameters by their order.
    if defining or not set(order[: order.index(name)]) <= params.keys():
        return defining
    info["params"] = params  # which the run may have lacked
    return [params]


def _with_covmat(sampler: str | Mapping[str, Any], covmat: Path | None) -> dict[str, Any]:
    """The run's ``sampler``, with the proposal matrix if it takes one."""
    new: dict[str, Any] = {sampler: None} if isinstance(sampler, str) else dict(sampler)
    if covmat is None:
        return new
    for name in set(new) & set(_TAKE_COVMAT):
        options = dict(new[name] or {})
        options.pop("covmat_params", None)
        new[name] = {**options, "covmat": _from_working_folder(covmat)}
    return new


def _as_option(file: Path, folder: Any) -> str:
    """The name under which a block with this ``path`` finds the file, wherever the project is."""
    name = _from_working_folder(file)
    looked_at_first = resolve_path(name, folder)
    if looked_at_first.exists() and looked_at_first.resolve() != file.resolve():
        return os.path.relpath(file.resolve(), resolve_path(folder).resolve())
    return name


def _from_working_folder(file: Path) -> str:
    """A relative name, which still holds after the project's folder is moved."""
    if not file.is_absolute():
        return str(file)
    # The working folder's own name has no symbolic links in it, but the file's may have.
    return os.path.relpath(file if file.is_relative_to(Path.cwd()) else file.resolve())
