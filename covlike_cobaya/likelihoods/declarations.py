"""Parameters that a likelihood declares because of its options, such as ``chi2_param``."""

from collections.abc import Mapping, MutableMapping
from types import MappingProxyType
from typing import Any

from cobaya.likelihood import Likelihood
from cobaya.model import Model

from covlike_cobaya.errors import InputError
from covlike_cobaya.likelihoods.internals import recompute_in_post
from covlike_cobaya.likelihoods.refusal import refusal
from covlike_cobaya.likelihoods.routing import is_stored
from covlike_cobaya.options import brief

#: An empty block of options that cannot be changed, for use as a default argument.
NO_OPTIONS: Mapping[str, Any] = MappingProxyType({})
_COBAYAS_COLUMNS = ("chi2", "weight", "minuslogpost", "minuslogprior")


def declare_params(
    defaults: dict[str, Any], given: Mapping[str, Any], params: Mapping[str, Any]
) -> None:
    """Add ``params`` to a class's ``defaults``. ``given`` is the user's block of options."""
    if not params:
        return
    recompute_in_post(params)
    defaults["params"] = {**params, **(defaults.get("params") or {})}
    # If the user's block has a params entry, it replaces that of the defaults. So we add them there
    # too. This changes only Cobaya's own copy of the block.
    if isinstance(given, MutableMapping) and "params" in given:
        given["params"] = {**params, **(given["params"] or {})}


def chi2_declaration(name: Any) -> dict[str, Any]:
    """The ``params`` entry for ``chi2_param``. A bad name gets none, and is refused later."""
    if not _is_plain_name(name):
        return {}
    subscript = name.removeprefix("chi2").strip("_").replace("_", r"\ ") or "plain"
    return {name: {"derived": True, "latex": rf"\chi^2_\mathrm{{{subscript}}}"}}


def check_chi2_param(name: Any) -> None:
    """Refuse a name that Cobaya cannot use for a derived parameter."""
    if name is None:
        return
    if not _is_plain_name(name) or name in _COBAYAS_COLUMNS:
        raise InputError(
            "chi2_param must be a plain name that is not one of Cobaya's own columns (chi2, "
            f"chi2__...); got {brief(name)}. Try chi2_plain."
        )


def check_chi2_is_stored(like: Likelihood, model: Model, name: str) -> None:
    """Refuse a ``chi2_param`` that is an input; under ``post``, say that it is not recomputed."""
    if name in model.output_params:
        return
    if not is_stored(model, name):
        raise refusal(like, f"chi2_param is {name}, which is an input here. Choose another name.")
    like.mpi_warning(
        f"{name} keeps the chain's old values. To compute it again, add params: [{name}] under "
        "remove in the post block."
    )


def _is_plain_name(name: Any) -> bool:
    return isinstance(name, str) and name.isidentifier() and not name.startswith("chi2__")
