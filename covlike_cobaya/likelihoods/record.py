"""What a likelihood writes under ``version`` in a chain's updated.yaml.

That is the one entry Cobaya fills from a component after start-up, and it hands the old one back
on resuming. `covlike reweight` reads the form and sizes from it with no data at hand. Keys may be
added, but never renamed.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml
from cobaya import mpi

from covlike_cobaya import __version__, core
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.files import atomic_path
from covlike_cobaya.likelihoods.internals import output_of_run, root_of
from covlike_cobaya.stats import Form

MARK = "covlike_cobaya"
#: The options that change how χ² becomes logp, which a record lists under ``extras``.
EXTRAS = ("templates", "known_covariance", "covariance_prior")
_MUST_NOT_CHANGE = ("n_sims", "n_data", "logdet", "data_checksum")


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
        return _check_unchanged(old, new, resuming)
    file = Path(root_of(output) + "covlike.yaml")
    records = yaml.safe_load(file.read_text(encoding="utf-8")) if file.is_file() else {}
    if not isinstance(records, dict):
        raise InputError(f"{file} is not the record of a chain. Move it away.")
    if resuming:
        _check_unchanged(records.get(name), new, resuming)
    if mpi.is_main_process():
        with atomic_path(file) as scratch:
            scratch.write_text(yaml.safe_dump({**records, name: dict(new)}), encoding="utf-8")


def _check_unchanged(old: Any, new: Mapping[str, Any], resuming: bool) -> None:
    # A run file may be an edited copy of another chain's updated.yaml, record and all.
    if not isinstance(old, Mapping) or not (resuming or old.get("sources") == new["sources"]):
        return
    changes = []
    for key in _MUST_NOT_CHANGE:
        before, now = old.get(key), new.get(key)
        if before is None or now is None:
            continue
        if not math.isclose(before, now, rel_tol=1e-8, abs_tol=1e-6 if key == "logdet" else 0):
            changes.append(f"{key} was {before:.10g} and is now {now:.10g}")
    stored = old.get("fingerprint") if resuming else None  # release 0.1 stored none
    if stored is not None and (arrays := core.changed(stored, new["fingerprint"])):
        changes.append(f"{listing(arrays)} had other numbers, or the same ones in another order")
    if resuming and (lacked := new.get("given_to_class")) and "fingerprint" not in old:
        raise InputError(
            f"release 0.1 sampled this chain without passing {listing(lacked)} to CLASS, which "
            "stayed at its default. Its posterior is wrong, so start a new chain."
        )
    if changes:
        raise InputError(
            f"its files have changed since this chain began: {changes[0]}. Resuming would mix two "
            "posteriors. Restore the files or start a new chain. If this run file is a copy of an "
            "updated.yaml, delete the entry version under this likelihood."
        )
