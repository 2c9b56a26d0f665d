"""What a likelihood writes under ``version`` in a chain's updated.yaml.

That is the one entry Cobaya fills from a component after start-up, and it hands the old one back
on resuming. `covlike reweight` reads the form and sizes from it with no data at hand. Keys may be
added, but never renamed.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeGuard

import yaml
from cobaya import mpi

from covlike_cobaya import __version__, core
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.files import replace_file
from covlike_cobaya.likelihoods.internals import output_of_run, root_of
from covlike_cobaya.stats import Form

#: The key that marks a mapping as our record. Its value is the release that wrote it.
MARK = "covlike_cobaya"
#: The options that change how χ² becomes logp, which a record lists under ``extras``.
EXTRAS = ("templates", "known_covariance", "covariance_prior")
#: The numbers that must be the same on resuming, each with the absolute error that it may have.
_TOLERANCES = {"n_sims": 0, "n_data": 0, "logdet": 1e-6, "data_checksum": 0}


def is_record(version: object) -> TypeGuard[Mapping[str, Any]]:
    """Whether a likelihood's ``version`` is a record of ours."""
    return isinstance(version, Mapping) and MARK in version


def form_record(form: Form, logp_offset: float = 0.0) -> dict[str, Any]:
    """The record of a likelihood whose logp is ``form.log_like(χ²) + logp_offset``."""
    return {
        MARK: __version__,
        "form": form.name,
        "n_sims": form.n_sims,
        "n_data": form.n_data,
        "n_params": form.n_params,
        "region_dim": form.region_dim,
        "logp_offset": float(logp_offset),
    }


def data_record(like: core.Likelihood) -> dict[str, Any]:
    """The part of the record that tells whether a likelihood's files have changed."""
    return {
        MARK: __version__,
        "sources": like.dataset.checksum,
        "n_sims": like.dataset.n_sims,
        "n_data": len(like.dataset.data),
        "data_checksum": float(abs(like.dataset.measurement.data).sum()),
        "fingerprint": like.fingerprint(),
    }


def can_record(info: Mapping[str, Any]) -> bool:
    """False for a class passed as an object: Cobaya cannot resume those if they have a version."""
    return "external" not in info and isinstance(info.get("class", ""), str)


def guard_chain(name: str, old: Any, new: Mapping[str, Any], in_version: bool) -> None:
    """Refuse to resume a chain whose files now hold other numbers.

    ``old`` is the likelihood's ``version``. Unless the record goes there (``in_version``), it is
    kept in a file of its own beside the chain, PREFIX.covlike.yaml.
    """
    output, resuming = output_of_run()
    if in_version or output is None:
        _check_unchanged(old, new, resuming)
        return
    file = Path(root_of(output) + "covlike.yaml")
    records = yaml.safe_load(file.read_text(encoding="utf-8")) if file.is_file() else {}
    if not isinstance(records, dict):
        raise InputError(f"{file} is not the record of a chain. Move it away.")
    if resuming:
        _check_unchanged(records.get(name), new, resuming)
    if mpi.is_main_process():
        replace_file(file, yaml.safe_dump({**records, name: dict(new)}))


def _check_unchanged(old: Any, new: Mapping[str, Any], resuming: bool) -> None:
    if not isinstance(old, Mapping):
        return
    # A new run's file may be an edited copy of another chain's updated.yaml, record and all. That
    # record counts only if it is of the same sources.
    if not resuming and old.get("sources") != new["sources"]:
        return
    changes = _changed_numbers(old, new)
    if resuming:
        _check_class_had_its_parameters(old, new)
        changes += _changed_arrays(old, new)
    if changes:
        raise InputError(
            f"its files have changed since this chain began: {changes[0]}. Resuming would mix two "
            "posteriors. Restore the files or start a new chain. If this run file is a copy of an "
            "updated.yaml, delete the entry version under this likelihood."
        )


def _changed_numbers(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    changes = []
    for key, tolerance in _TOLERANCES.items():
        before, now = old.get(key), new.get(key)
        if before is None or now is None:
            continue
        if not math.isclose(before, now, rel_tol=1e-8, abs_tol=tolerance):
            changes.append(f"{key} was {before:.10g} and is now {now:.10g}")
    return changes


def _changed_arrays(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    if old.get("fingerprint") is None:  # release 0.1 stored none
        return []
    arrays = core.changed(old["fingerprint"], new["fingerprint"])
    if not arrays:
        return []
    return [f"{listing(arrays)} had other numbers, or the same ones in another order"]


def _check_class_had_its_parameters(old: Mapping[str, Any], new: Mapping[str, Any]) -> None:
    """Refuse a chain of release 0.1, which kept a likelihood's parameters from the code CLASS."""
    withheld = new.get("given_to_class")
    if withheld and "fingerprint" not in old:
        raise InputError(
            f"release 0.1 sampled this chain without passing {listing(withheld)} to CLASS, which "
            "stayed at its default. Its posterior is wrong, so start a new chain."
        )
