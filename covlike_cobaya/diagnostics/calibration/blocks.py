"""Which likelihoods of a run can be calibrated, and their blocks before and after."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from cobaya.component import get_component_class
from cobaya.tools import PythonPath

from covlike_cobaya.core.covariances.calibrated import require_simulations
from covlike_cobaya.core.load import FORM_OPTIONS, KINDS
from covlike_cobaya.errors import InputError, listing, suggestion
from covlike_cobaya.likelihoods.base import CovlikeLikelihood
from covlike_cobaya.likelihoods.calibrated import Calibrated
from covlike_cobaya.likelihoods.estimated import EstimatedCovarianceLikelihood

#: Options that a calibration replaces, and those of a form class that Calibrated does not take.
_DROPPED = ("calibration", "approximate", "covariance_prior", "version", "input_params_prefix")
_NOT_CALIBRATED = {"class", "external", *FORM_OPTIONS} - set(KINDS["Calibrated"].options)
_NEEDS = (
    "a calibration needs a class such as covlike_cobaya.MatchingPrior, with data, simulations and "
    "a model."
)


@dataclass(frozen=True)
class Block:
    """One likelihood of a run file: its class, and the options as written."""

    cls: type[CovlikeLikelihood]
    options: Mapping[str, Any]

    @property
    def form(self) -> str | None:
        """The form that the class applies; None if it is calibrated already."""
        return None if issubclass(self.cls, Calibrated) else self.cls._kind.form

    @property
    def uses_sample_covariance(self) -> bool:
        """Whether it has neither a calibration nor a covariance_prior."""
        return self.form is not None and self.options.get("covariance_prior") is None

    def calibrated(self, calibration: object) -> dict[str, Any]:
        """The options with this calibration, or None. A subclass of Calibrated keeps its class."""
        kept = {key: value for key, value in self.options.items() if key not in _DROPPED}
        if self.form is None:
            return {**kept, "calibration": calibration}
        kept = {key: value for key, value in kept.items() if key not in _NOT_CALIBRATED}
        return {"class": "covlike_cobaya.Calibrated", "calibration": calibration, **kept}


def choose_blocks(
    info: Mapping[str, Any], names: Sequence[str] | None = None
) -> tuple[dict[str, Block], dict[str, str]]:
    """The blocks to calibrate, and for the others of this package the reason why not.

    By default, all that can be. `InputError` if there is none, or if one of ``names`` cannot be.
    """
    likelihoods = info["likelihood"]
    if names:
        return {name: _named_block(name, likelihoods) for name in names}, {}
    chosen, left_alone = {}, {}
    for name, entry in likelihoods.items():
        cls, options = _class_and_options(name, entry)
        if cls is not None and issubclass(cls, CovlikeLikelihood):
            try:
                chosen[name] = _checked(cls, options)
            except InputError as error:
                left_alone[name] = str(error)
    if not chosen:
        reasons = " ".join(f"{name}: {reason}" for name, reason in left_alone.items())
        raise InputError(reasons or f"none of {listing(likelihoods)} can be calibrated: {_NEEDS}")
    return chosen, left_alone


def _named_block(name: str, likelihoods: Mapping[str, Any]) -> Block:
    if name not in likelihoods:
        raise InputError(
            f"the run has no likelihood {name}; it has {listing(likelihoods)}."
            f"{suggestion(name, likelihoods)}"
        )
    cls, options = _class_and_options(name, likelihoods[name])
    try:
        return _checked(cls, options)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _class_and_options(name: str, entry: Any) -> tuple[type | None, Mapping[str, Any]]:
    """An entry under ``likelihood`` is a block of options, nothing, or a function with no class."""
    if entry and not isinstance(entry, Mapping):
        return None, {}
    options = entry or {}
    return _class_of(name, options), options


def _class_of(name: str, options: Mapping[str, Any]) -> type | None:
    given = options.get("external", options.get("class", name))
    if not isinstance(given, str) or "external" in options:
        return given if isinstance(given, type) else None
    try:
        with PythonPath("."):
            folder = options.get("python_path")
            return get_component_class(given, kind="likelihood", component_path=folder)
    except Exception as error:  # Cobaya's, or any from the user's module
        raise InputError(f"{name}: its class {given} cannot be imported: {error}") from error


def _checked(cls: Any, options: Mapping[str, Any]) -> Block:
    if cls is None or not issubclass(cls, EstimatedCovarianceLikelihood):
        raise InputError(_NEEDS)
    full = {**cls.get_defaults(input_options=dict(options)), **options}
    require_simulations(full.get("simulations") is not None, full.get("resampling"))
    if full.get("mean") is not None:
        raise InputError("a calibration needs data and a model, in place of mean.")
    if not issubclass(cls, Calibrated) and not cls.__module__.startswith("covlike_cobaya."):
        raise InputError(
            f"your class {cls.__name__} derives from {cls.__base__.__name__}. To calibrate it, let "
            "it derive from covlike_cobaya.Calibrated instead, with no other change, and run this "
            "again."
        )
    return Block(cls, options)
