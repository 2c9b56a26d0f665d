"""What our likelihoods share: documented options, refusals, χ² output and the chain's record."""

import json
import logging
import math
import zlib
from collections.abc import Mapping, MutableMapping
from types import MappingProxyType
from typing import Any

from cobaya.likelihood import Likelihood

from covlike_cobaya import __version__
from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import Measurement, load_measurement
from covlike_cobaya.likelihoods import metadata
from covlike_cobaya.likelihoods.prediction import Prediction, make_prediction
from covlike_cobaya.likelihoods.record import MARK, can_record, check_unchanged
from covlike_cobaya.likelihoods.refusal import refusal, refusing, warn_of_rejection
from covlike_cobaya.likelihoods.routing import SharesParameters, is_stored
from covlike_cobaya.options import as_flag, as_number, brief

NO_OPTIONS: Mapping[str, Any] = MappingProxyType({})
_SOURCES = ("path", "data", "simulations", "covariance", "n_sims", "select")


def declare_params(
    defaults: dict[str, Any], given: Mapping[str, Any], params: Mapping[str, Any]
) -> None:
    """Add parameters to a class's ``defaults``, given the user's block of options."""
    if not params:
        return
    defaults["params"] = {**params, **(defaults.get("params") or {})}
    # A params entry in the user's block replaces the defaults' whole, so it needs them too.
    # Cobaya passes its own copy of the block.
    if isinstance(given, MutableMapping) and "params" in given:
        given["params"] = {**params, **(given["params"] or {})}


def chi2_declaration(name: Any) -> dict[str, Any]:
    """The ``params`` entry for ``chi2_param``; none for a name that `check_chi2_param` refuses."""
    if not isinstance(name, str) or not name.isidentifier() or name.startswith("chi2__"):
        return {}
    suffix = name.removeprefix("chi2").strip("_").replace("_", r"\ ")
    return {name: {"derived": True, "latex": rf"\chi^2_\mathrm{{{suffix or 'plain'}}}"}}


def check_chi2_param(name: Any) -> None:
    """Refuse a name that Cobaya cannot use for a derived parameter."""
    reserved = ("chi2", "weight", "minuslogpost", "minuslogprior")
    if name is not None and (not chi2_declaration(name) or name in reserved):
        raise InputError(
            "chi2_param must be a plain name that is not one of Cobaya's own columns (chi2, "
            f"chi2__...); got {brief(name)}. Try chi2_plain."
        )


class CovlikeLikelihood(SharesParameters, Likelihood):
    """Base of the likelihoods that hold their own data.

    A subclass lists ``_options`` and ``_citations`` and defines `_set_up` and `_log_like`.
    Cobaya takes every public class attribute and annotation for an option, hence the underscores.
    """

    #: The entries of options.yaml that the class takes, beside those of its own .yaml file.
    _options: tuple[str, ...] = ()
    #: Keys in citations.bibtex.
    _citations: tuple[str, ...] = ()

    def __init__(self, info: Mapping[str, Any] = NO_OPTIONS, *args: Any, **kwargs: Any) -> None:
        self._can_record = can_record(info)
        self._warned: set[str] = set()
        #: Facts for the chain's updated.yaml; see record.py.
        self._record: dict[str, Any] = {MARK: __version__}
        super().__init__(info, *args, **kwargs)

    @classmethod
    def get_associated_file_content(cls, ext: str, file_root: str | None = None) -> str | None:
        own = super().get_associated_file_content(ext, file_root)
        if ext == ".yaml" and (names := cls.__dict__.get("_options")):
            return (own or "") + metadata.options_text(names)
        if ext == ".bibtex" and not own:
            return metadata.bibtex(cls._citations)
        return own

    @classmethod
    def get_defaults(
        cls,
        return_yaml: bool = False,
        yaml_expand_defaults: bool = True,
        input_options: Mapping[str, Any] = NO_OPTIONS,
    ) -> Any:
        defaults = super().get_defaults(return_yaml, yaml_expand_defaults, input_options)
        if not return_yaml:
            params = cls._declared_params({**defaults, **input_options})
            declare_params(defaults, input_options, params)
        return defaults

    @classmethod
    def _declared_params(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        """The parameters that these options call for. Bad options wait for `_set_up`."""
        return chi2_declaration(options.get("chi2_param"))

    @classmethod
    def compare_versions(cls, version_a: Any, version_b: Any, equal: bool = True) -> bool:
        a, b = (v.get(MARK, "0") if isinstance(v, Mapping) else v for v in (version_a, version_b))
        return super().compare_versions(str(a), str(b), equal)

    def initialize(self) -> None:
        with refusing(self):
            as_flag(self.normalized, "normalized")
            check_chi2_param(self.chi2_param)
            self._set_up()
            check_unchanged(self.version, self._record)

    def initialize_with_provider(self, provider: Any) -> None:
        super().initialize_with_provider(provider)
        name = self.chi2_param
        if not name or name in self.output_params:
            return
        if not is_stored(provider.model, name):
            raise refusal(
                self, f"chi2_param is {name}, which is an input here. Choose another name."
            )
        self.mpi_warning("%s keeps the chain's old values. For new ones, rename chi2_param.", name)

    def _set_up(self) -> None:
        """Read the files and factorise, raising `InputError` on bad input."""
        raise NotImplementedError

    def logp(self, _derived: dict[str, float] | None = None, **params: Any) -> float:
        return self._log_like(params, _derived)

    def _log_like(self, params: Mapping[str, Any], derived: dict[str, float] | None) -> float:
        """ln L at these parameters, filling ``derived`` if it is given."""
        raise NotImplementedError

    def calculate(self, state: dict[str, Any], want_derived: bool = True, **params: Any) -> None:
        # Cobaya's own, less a debug message and copies that cost as much as a small χ².
        derived: dict[str, float] | None = {} if want_derived else None
        state["derived"] = derived
        if type(self).logp is CovlikeLikelihood.logp:
            state["logp"] = self._log_like(params, derived)
        else:
            state["logp"] = self.logp(_derived=derived, **params)

    @property
    def current_logp(self) -> float:
        return self._current_state["logp"]

    def param_dict_debug(self, msg: str, dic: dict[str, Any]) -> None:
        # Cobaya calls this at every point; unlike its own test of the level, this one is cached.
        if self.log.isEnabledFor(logging.DEBUG):
            self.log.debug(msg, dic)

    def get_version(self) -> Any:
        return self._record if self._can_record else None

    def _load_measurement(self, **overrides: Any) -> Measurement:
        """The data and covariance that the options name, cut and scaled."""
        sources: dict[str, Any] = {name: getattr(self, name, None) for name in _SOURCES} | overrides
        scale = as_number(getattr(self, "covariance_scale", 1), "covariance_scale", positive=True)
        measurement = load_measurement(**sources)
        if scale != 1 and measurement.covariance is not None:
            measurement.covariance[...] *= scale
        for note in measurement.notes:
            self.mpi_info("%s", note)
        for warning in measurement.warnings:
            self.mpi_warning("%s", warning)
        others = [getattr(self, name, None) for name in ("compression", "covariance_prior")]
        self._record.update(
            sources=zlib.crc32(json.dumps([sources, scale, others], default=str).encode()),
            n_sims=measurement.n_sims,
            n_data=len(measurement.data),
            data_checksum=float(abs(measurement.data).sum()),
        )
        return measurement

    def _load_prediction(
        self, spec: Any, measurement: Measurement, what: str = "model", rows: bool = False
    ) -> Prediction:
        """A ``model`` option, or the subclass's ``predict``, with its parameters asked for."""
        prediction = make_prediction(spec, self, measurement, what, rows)
        self._ask_for(prediction.required, prediction.optional)
        return prediction

    def _reject(self, reason: str, params: Mapping[str, Any]) -> float:
        """−inf, with a warning the first time for each reason."""
        warn_of_rejection(self, self._warned, reason, params)
        return -math.inf
