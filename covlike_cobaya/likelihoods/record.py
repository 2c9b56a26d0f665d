"""What a likelihood writes under ``version`` in a chain's updated.yaml.

That is the one entry Cobaya fills from a component after start-up, and it hands the old one back
on resuming. `covlike reweight` reads the form and sizes from it with no data at hand. Keys may be
added, but never renamed.
"""

import math
from collections.abc import Mapping
from typing import Any

from covlike_cobaya import __version__
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats import Form

MARK = "covlike_cobaya"
#: With any of these options, logp is no longer a function of one χ², which reweighting needs.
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


def can_record(info: Mapping[str, Any]) -> bool:
    """False for a class passed as an object: Cobaya cannot resume those if they have a version."""
    return "external" not in info and isinstance(info.get("class", ""), str)


def check_unchanged(old: Any, new: Mapping[str, Any]) -> None:
    """Refuse to resume a chain with the same options, if its files now hold other numbers."""
    if not isinstance(old, Mapping) or old.get("sources") != new.get("sources"):
        return
    for key in _MUST_NOT_CHANGE:
        before, now = old.get(key), new.get(key)
        if before is None or now is None:
            continue
        if not math.isclose(before, now, rel_tol=1e-8, abs_tol=1e-6 if key == "logdet" else 0):
            raise InputError(
                f"its files have changed since this chain began: {key} was {before:.10g} and is "
                f"now {now:.10g}. Resuming would mix two posteriors. Restore the files or start "
                "a new chain. If this run file is a copy of an updated.yaml, delete its version."
            )
