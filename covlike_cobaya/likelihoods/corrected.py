"""`Corrected`: another Cobaya likelihood, under a different form."""

from collections.abc import Callable, Mapping, MutableMapping
from typing import Any

from cobaya.input import get_default_info
from cobaya.likelihood import Likelihood, LikelihoodExternalFunction
from cobaya.log import LoggedError, get_logger

from covlike_cobaya import __version__
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.likelihoods import metadata
from covlike_cobaya.likelihoods.base import CovlikeLikelihood
from covlike_cobaya.likelihoods.declarations import NO_OPTIONS, chi2_declaration, declare_params
from covlike_cobaya.likelihoods.record import MARK, can_record, is_record
from covlike_cobaya.likelihoods.switching.correction import WRAPPED_VERSION, Correction
from covlike_cobaya.likelihoods.switching.known import check_class
from covlike_cobaya.likelihoods.switching.wraps import Reloaded, load_wrapped
from covlike_cobaya.options import as_mapping

#: The options that are documented in options.yaml, because other classes have them too.
_SHARED = ("n_params", "region_dim", "chi2_param")
#: All the options of `Corrected`. Any others in a block are the wrapped likelihood's.
_OPTIONS = (
    "wraps",
    "form",
    "n_sims",
    "n_data",
    "hartlap_applied",
    "logp_offset",
    "wrapped_options",
    *_SHARED,
)


class Corrected(Likelihood):
    r"""Any likelihood whose -2 logp is a chi-squared, under one of the seven forms.

    The forms are those of \cite{Hartlap2007}, \cite{Percival2014}, \cite{Sellentin2016} and
    \cite{Percival2022}. The wrapped likelihood keeps its options, parameters and requirements.
    """

    def __new__(cls, info: Mapping[str, Any] = NO_OPTIONS, name: Any = None, **kwargs: Any) -> Any:
        """An instance of the wrapped class itself, with a `Correction` attached."""
        label = name or "Corrected"
        try:
            if kwargs.pop("standalone", True):  # no model has merged the defaults in
                info = dict(info)  # get_defaults may add to it
                info = {**cls.get_defaults(input_options=info), **info}
            wrapped = load_wrapped(info.get("wraps"), info.get("python_path"))
            correction = Correction(info)
            options = _wrapped_options(info)
            if isinstance(wrapped, type):
                check_class(wrapped, options)
        except InputError as error:
            raise LoggedError(get_logger(label), "%s: %s", label, error) from None
        if isinstance(wrapped, type):
            like = wrapped(options, name=name, standalone=False, **kwargs)
        else:
            like = _function_as_likelihood(wrapped, options, info, label, kwargs.get("timing"))
        correction.attach(like)
        return like

    @classmethod
    def get_associated_file_content(cls, ext: str, file_root: str | None = None) -> str | None:
        if cls is Corrected and ext == ".bibtex":
            return metadata.bibtex(["Hartlap2007", "Percival2014", "Sellentin2016", "Percival2022"])
        own = super().get_associated_file_content(ext, file_root)
        if cls is Corrected and ext == ".yaml":
            return (own or "") + metadata.options_text(_SHARED)
        return own

    @classmethod
    def get_defaults(
        cls,
        return_yaml: bool = False,
        yaml_expand_defaults: bool = True,
        input_options: Mapping[str, Any] = NO_OPTIONS,
    ) -> Any:
        """The wrapped likelihood's defaults, and ours beside them."""
        own = super().get_defaults(return_yaml, yaml_expand_defaults, input_options)
        if return_yaml or not input_options or cls is not Corrected:
            return own
        defaults = _wrapped_defaults(input_options) | {key: own[key] for key in _OPTIONS}
        declared = chi2_declaration(input_options.get("chi2_param"))
        taken = [name for name in declared if name in (defaults.get("params") or {})]
        if taken:
            raise InputError(
                f"chi2_param is {listing(taken)}, which the wrapped likelihood has as a parameter "
                "of its own. Choose another name."
            )
        declare_params(defaults, input_options, declared)
        if can_record(input_options):
            _make_room_for_record(defaults)
            _make_room_for_record(input_options)
        return defaults

    @classmethod
    def compare_versions(cls, version_a: Any, version_b: Any, equal: bool = True) -> bool:
        return CovlikeLikelihood.compare_versions(version_a, version_b, equal)


def _function_as_likelihood(
    function: Callable[..., Any],
    options: Mapping[str, Any],
    info: Mapping[str, Any],
    name: str,
    timing: bool | None,
) -> Likelihood:
    """The likelihood that Cobaya would make of a function given as ``external``."""
    like = LikelihoodExternalFunction({**options, "external": function}, name, timing=timing)
    text = info["wraps"]
    if isinstance(text, str):  # a lambda cannot be pickled, but its text can
        like.external = text
        like.external_function = Reloaded(text, info.get("python_path"), function)
    return like


def _make_room_for_record(block: Mapping[str, Any]) -> None:
    """Move the wrapped likelihood's own version into a mapping, where Cobaya can merge a record."""
    version = block.get("version")
    if isinstance(block, MutableMapping) and version and not is_record(version):
        block["version"] = {MARK: __version__, WRAPPED_VERSION: version}


def _wrapped_options(info: Mapping[str, Any]) -> dict[str, Any]:
    """The block as the wrapped likelihood would have had it."""
    not_for_it = (*_OPTIONS, "class", "external")
    options = {key: value for key, value in info.items() if key not in not_for_it}
    options |= _options_set_apart(info)
    # On resuming, version holds our record. The likelihood needs its own back: ACT's selects data.
    if is_record(options.get("version")):
        options["version"] = options["version"].get(WRAPPED_VERSION)
    # We hide chi2_param from it. A likelihood that declares one parameter accepts no others.
    chi2_param, params = info.get("chi2_param"), options.get("params") or {}
    if isinstance(chi2_param, str) and chi2_param in params:
        options["params"] = {name: entry for name, entry in params.items() if name != chi2_param}
    if isinstance(options.get("output_params"), list):
        options["output_params"] = [name for name in options["output_params"] if name != chi2_param]
    return options


def _options_set_apart(info: Mapping[str, Any]) -> dict[str, Any]:
    """``wrapped_options``: the wrapped likelihood's values for names that `Corrected` has too."""
    given = info.get("wrapped_options")
    if given is None:
        return {}
    as_mapping(given, "wrapped_options", _OPTIONS)
    return dict(given)  # as_mapping would drop a None, which may be meant here


def _wrapped_defaults(info: Mapping[str, Any]) -> dict[str, Any]:
    """The defaults of the wrapped likelihood. Refuse names that it and `Corrected` both claim."""
    wrapped = load_wrapped(info.get("wraps"), info.get("python_path"))
    defaults, annotated = get_default_info(
        wrapped if isinstance(wrapped, type) else Likelihood,
        "likelihood",
        input_options=_wrapped_options(info),
        return_undefined_annotations=True,
    )
    shared = [key for key in _OPTIONS if key in defaults or key in annotated]
    apart = _options_set_apart(info)
    clash = [key for key in shared if key not in apart]
    if clash:
        example = ", ".join(f"{key}: {defaults.get(key, '...')}" for key in clash)
        raise InputError(
            f"the options of Corrected clash with those of {wrapped.__name__}: both have "
            f"{listing(clash)}. Give the wrapped likelihood's values apart, as in "
            f"wrapped_options: {{{example}}}. If with them it applies Hartlap's factor itself, add "
            "hartlap_applied: true."
        )
    unknown = [key for key in apart if key not in shared]
    if unknown:
        raise InputError(
            f"wrapped_options has {listing(unknown)}, which the wrapped likelihood does not take. "
            "It is only for names that both it and Corrected have."
        )
    # Cobaya accepts an option that is only annotated, but asks our class for the annotations.
    return defaults | {key: None for key in annotated if key in info}
