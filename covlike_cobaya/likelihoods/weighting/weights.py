"""The weights as Cobaya parameters: their defaults, and a user's changes to them."""

from collections.abc import Iterable, Mapping, MutableMapping
from typing import Any

from cobaya.parameterization import expand_info_param

from covlike_cobaya.errors import InputError
from covlike_cobaya.likelihoods.stack import locals_of
from covlike_cobaya.options import brief


def weight_names(prefix: Any, sets: Iterable[str]) -> list[str]:
    """The parameters that hold these sets' weights."""
    if not isinstance(prefix, str) or not prefix.isidentifier() or prefix.startswith("chi2__"):
        raise InputError(
            f"alpha_prefix must be the start of a name, such as alpha_ngc_; got {brief(prefix)}."
        )
    return [prefix + name for name in sets]


def weight_declaration(name: str) -> dict[str, Any]:
    """A weight's default entry under ``params``, with the prior of Ma & Berndsen 2014, Sec. 3."""
    subscript = name.removeprefix("alpha").strip("_").replace("_", r"\,")
    return {
        # Minimisers try the prior's very edge, and the −inf at α = 0 would derail them.
        "prior": {"dist": "truncexpon", "b": 10, "loc": 1e-30, "scale": 1},
        "ref": {"dist": "norm", "loc": 1, "scale": 0.1},
        "proposal": 0.1,
        "latex": rf"\alpha_\mathrm{{{subscript}}}",
    }


def complete_entries(given: Any, defaults: Mapping[str, Any]) -> None:
    """Fill in, under a user's ``params``, what entries for these parameters leave out.

    Cobaya takes an entry with only a ``ref`` or a ``latex`` for a derived parameter, and drops
    its prior. And beside a new prior it keeps the old ``ref``, which may lie outside it.
    """
    if not isinstance(given, MutableMapping):
        return
    for name in given.keys() & defaults.keys():
        entry, default = {} if given[name] is None else given[name], defaults[name]
        if isinstance(entry, list | tuple):  # the shorthand [min, max]
            entry = expand_info_param(entry)
        if not isinstance(entry, Mapping) or not isinstance(default, Mapping):
            continue
        if "prior" in entry:
            kept = {key: default[key] for key in ("proposal", "latex") if key in default}
            given[name] = {**kept, "ref": None, **entry}
        elif not {"value", "derived"} & set(entry):
            given[name] = {**default, **entry}


def params_of_run() -> Any:
    """The ``params`` of the run for which Cobaya is collecting a class's defaults, or None.

    Cobaya has no hook between reading them and dropping the prior, so they are found on the
    stack. They are its working copy, not the user's. Should a release move them, the user gets
    Cobaya's own error, and must repeat the prior.
    """
    return locals_of("cobaya.input", "update_info").get("input_info", {}).get("params")


def asked_as_base() -> bool:
    """Whether Cobaya wants the defaults for a subclass, whose own options are not known yet."""
    return bool(locals_of("cobaya.component", "get_defaults"))
