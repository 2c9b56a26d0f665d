"""What we know of other packages' likelihoods: their length, constant and Hartlap factor.

Classes are matched by name, so that none has to be installed. The tests pin each entry, and
those in tests/peers do so against the real packages.
"""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from numbers import Real
from typing import Any

import numpy as np

from covlike_cobaya.errors import InputError


@dataclass(frozen=True)
class Facts:
    """logp = −χ²/(2h) + ``logp_offset``, where h is the Hartlap factor or 1.

    None stands for a value that is not known.
    """

    n_data: int | None = None
    logp_offset: float | None = 0.0
    hartlap_applied: bool | None = False
    n_sims: int | None = None
    #: Why something is not known, or what else the user should hear.
    note: str = ""

    @property
    def class_is_known(self) -> bool:
        """Only a class that we know tells its length. Of any other, the rest are assumptions."""
        return bool(self.n_data)


# The reasons why −2 logp may not be a χ².
_LOG_TERMS = "it adds logarithms of the covariance"
_TABULATED = "it interpolates a tabulated distribution"
_TRANSFORMED = "it transforms the spectra to a non-Gaussian likelihood"
_MIXTURE = "it is a mixture of several Gaussians"
_PRIORS = "it adds priors (with clear_internal_priors: true, it would leave them to Cobaya)"
_OWN_T = (
    "it transforms the spectra, and by default is already Sellentin & Heavens's t "
    "(marginalised_over_covariance)"
)
#: The likelihoods, by the start of their names, that are never a χ².
_NEVER_CHI2 = {
    r"sn\.(pantheon|jla|jla_lite)\b": _LOG_TERMS,
    r"planck_\d+_low|bicep_keck": _TRANSFORMED,
    r"planck_2020_lollipop\b": _OWN_T,
    r"one\b": "it is a constant",
}
#: Options and attributes that give away a constant in logp.
_CONSTANT_OPTIONS = ("normalized", "normalised", "log_norm", "norm_const", "logp_const")
#: The methods of the known classes that logp passes through.
_LOGP_METHODS = {
    "calculate",
    "logp",
    "loglike",
    "log_likelihood",
    "alpha_beta_logp",
    "chi_squared",
    "get_chi_squared",
}


def check_is_chi2(class_name: str, options: Mapping[str, Any]) -> None:
    """Refuse a likelihood whose name or options show that it is no χ². It needs no data."""
    name = class_name.removeprefix("cobaya.likelihoods.")
    for start, reason in _NEVER_CHI2.items():
        if re.match(start, name):
            raise _not_chi2(name, reason)
    if options.get("marginalised_over_covariance"):  # a subclass of lollipop, by its options
        raise _not_chi2(name, _OWN_T)
    if re.match(r"(base_classes\.)?bao\.", name) and _is_tabulated(options):
        raise _not_chi2(name, _TABULATED)


def check_class(wrapped: type, options: Mapping[str, Any]) -> None:
    """`check_is_chi2` for a class and its bases: an override seldom undoes what they do."""
    for cls in wrapped.__mro__:
        # Cobaya's constant likelihood computes nothing that a subclass could inherit.
        if cls.__name__ == "one" and cls is not wrapped:
            continue
        check_is_chi2(f"{cls.__module__}.{cls.__name__}", options)


def facts_of_options(class_name: str, options: Mapping[str, Any]) -> Facts:
    """What a block in a chain's YAML tells, with no class imported."""
    check_is_chi2(class_name, options)
    name = class_name.removeprefix("cobaya.likelihoods.")
    try:
        if re.fullmatch(r"gaussian(\.gaussian)?(\.Gaussian)?", name):
            return _gaussian(options["cov"], options.get("normalized", True))
        if re.match(r"gaussian_mixture\b", name):
            return _mixture(options["covs"])
    except InputError:  # a ValueError too, but one that must reach the user
        raise
    except (KeyError, TypeError, ValueError):
        return Facts(logp_offset=None, note="its covariance is not in the chain's YAML")
    if name.startswith("soliket.") or "ncovsims" in options:
        return _soliket_options(name, options)
    if name.startswith("act_dr6_lenslike") and options.get("apply_hartlap", True):
        return _act_lensing_options(options)
    if name.startswith("candl."):
        return _candl_options(name, options)
    return _assumed(options)


def facts_of(like: object) -> Facts:
    """What an initialised likelihood tells, through the nearest of its classes that we know."""
    overrides: list[str] = []
    for cls in type(like).__mro__:
        read = _reader_for(cls)
        if read is None:
            methods = sorted(_LOGP_METHODS.intersection(vars(cls)))
            overrides += [f"{cls.__name__}.{method}" for method in methods]
            continue
        try:
            facts = read(like)
        except (AttributeError, KeyError, TypeError):
            return _unknown(
                f"it differs from the versions of {cls.__name__} that this package knows"
            )
        if overrides and facts.class_is_known:
            return _overridden(facts, f"{overrides[0]} replaces the calculation of {cls.__name__}")
        return facts
    return _assumed(vars(like))


def _reader_for(cls: type) -> Callable[[Any], Facts] | None:
    path = f"{cls.__module__}.{cls.__qualname__}"
    for pattern, read in _READERS.items():
        if fnmatchcase(path, pattern):
            return read
    return None


def _unknown(note: str) -> Facts:
    return Facts(logp_offset=None, hartlap_applied=None, note=note)


def _overridden(base: Facts, note: str) -> Facts:
    """An override may keep or drop its base's constant and factor, so the user has to say."""
    return Facts(
        logp_offset=0.0 if base.logp_offset == 0 else None,
        hartlap_applied=None if base.hartlap_applied else False,
        n_sims=base.n_sims,
        note=note,
    )


def _assumed(options: Mapping[str, Any]) -> Facts:
    """An unknown likelihood is taken for a plain χ², unless its own settings say otherwise."""
    switched_on = [str(key) for key, value in options.items() if isinstance(value, Real) and value]
    constants = [key for key in switched_on if key.lstrip("_") in _CONSTANT_OPTIONS]
    factors = [key for key in switched_on if "hartlap" in key.lower()]
    if not constants and not factors:
        return Facts()
    return Facts(
        logp_offset=None if constants else 0.0,
        hartlap_applied=None if factors else False,
        note=f"it sets {' and '.join(constants + factors)}",
    )


def _not_chi2(name: str, reason: str) -> InputError:
    return InputError(
        f"-2 logp of {name} is not a chi-squared: {reason}. No form applies to it; use it as it is."
    )


def _is_tabulated(options: Mapping[str, Any]) -> bool:
    return bool(options.get("grid_file") or options.get("prob_dist"))


# Cobaya's own likelihoods.


def _gaussian(covariance: Any, normalized: bool) -> Facts:
    matrix = np.atleast_2d(np.asarray(covariance, dtype=float))
    log_norm = -0.5 * (len(matrix) * math.log(2 * math.pi) + np.linalg.slogdet(matrix)[1])
    if not math.isfinite(log_norm):
        raise ValueError("no covariance")
    return Facts(n_data=len(matrix), logp_offset=float(log_norm) if normalized else 0.0)


def _mixture(covariances: Any) -> Facts:
    matrices = np.array(covariances, dtype=float, ndmin=3)
    if len(matrices) > 1:
        raise _not_chi2("gaussian_mixture", _MIXTURE)
    return _gaussian(matrices[0], normalized=True)


def _bao(like: Any) -> Facts:
    if _is_tabulated(vars(like)):
        raise _not_chi2(type(like).__name__, _TABULATED)
    return Facts(n_data=len(like.data))


def _pantheon_plus(like: Any) -> Facts:
    n_data = len(like.mag)  # its attribute nsn counts the supernovae before cuts
    if like.use_abs_mag:
        return Facts(n_data)
    note = "It projects out the absolute magnitude, which counts as one of n_params."
    return Facts(n_data, note=note)


def _older_supernovae(like: Any) -> Facts:
    raise _not_chi2(type(like).__name__, _LOG_TERMS)


def _cmblikes(like: Any) -> Facts:
    if like.like_approx != "gaussian":
        raise _not_chi2(type(like).__name__, f"{_TRANSFORMED} (like_approx: {like.like_approx})")
    return Facts(n_data=int(like.nbins_used * like.ncl_used))


# Other packages. Each has one reader for a live likelihood, and one for its options in a chain.


def _soliket(like: Any) -> Facts:
    # The data object has the last word: joined data sets lose their ncovsims.
    n_sims = getattr(like.data, "ncovsims", None)
    return Facts(
        n_data=len(like.data.cov),
        logp_offset=float(like.data.norm_const),
        hartlap_applied=n_sims is not None,
        n_sims=n_sims,
    )


def _soliket_options(name: str, options: Mapping[str, Any]) -> Facts:
    ignores_ncovsims = options.get("components") or "xcorr" in name.lower()
    n_sims = None if ignores_ncovsims else options.get("ncovsims")
    return Facts(
        logp_offset=None,
        hartlap_applied=bool(n_sims),
        n_sims=n_sims,
        note="SOLikeT adds its norm_const to logp",
    )


def _act_lensing(like: Any) -> Facts:
    n_sims = like.nsims_act
    if like.data["include_planck"]:
        n_sims = min(n_sims, like.nsims_planck)
    return Facts(
        n_data=len(like.data["data_binned_clkk"]),
        hartlap_applied=bool(like.apply_hartlap),
        n_sims=n_sims,
    )


def _act_lensing_options(options: Mapping[str, Any]) -> Facts:
    n_sims = options.get("nsims_act", 792)  # these two defaults are the package's own
    if "planck" in str(options.get("variant")):
        n_sims = min(n_sims, options.get("nsims_planck", 400))
    return Facts(hartlap_applied=True, n_sims=n_sims)


def _candl(like: Any) -> Facts:
    inner, name = like.candl_like, type(like).__name__
    if like.wrapper:
        return _unknown(f"it passes the work on to {like.wrapper}")
    kind = inner.data_set_dict.get("likelihood_form", "gaussian")
    if kind == "gaussian_beam_detcov" and inner.beam_correlation is not None:
        raise _not_chi2(name, f"{_LOG_TERMS} (likelihood_form: {kind})")
    if kind not in ("gaussian", "gaussian_beam_detcov"):
        raise _not_chi2(name, f"{_TRANSFORMED} (likelihood_form: {kind})")
    if inner.priors:
        raise _not_chi2(name, _PRIORS)
    hartlap = inner.data_set_dict.get("hartlap_correction")
    return Facts(
        n_data=int(inner.N_bins_total),
        logp_offset=-float(inner._norm_const) if getattr(inner, "add_logdet", False) else 0.0,
        hartlap_applied=bool(hartlap),
        n_sims=hartlap["N_sims"] if hartlap else None,
    )


def _candl_options(name: str, options: Mapping[str, Any]) -> Facts:
    if not options.get("clear_internal_priors", True):
        raise _not_chi2(name, _PRIORS)
    return Facts(
        logp_offset=None if options.get("add_logdet") else 0.0,
        hartlap_applied=None,
        note="candl applies Hartlap's factor if its data_set_file has a hartlap_correction",
    )


#: How to read a live likelihood, by a pattern for the full name of its class.
_READERS: dict[str, Callable[[Any], Facts]] = {
    "cobaya.*.Gaussian": lambda like: Facts(len(like.mean), float(like.log_norm)),
    "cobaya.*.GaussianMixture": lambda like: _mixture(like.covs),
    "cobaya.*.BAO": _bao,
    "cobaya.*.PantheonPlus": _pantheon_plus,
    "cobaya.*.PantheonPlusShoes": _pantheon_plus,
    "cobaya.*.SN": _older_supernovae,
    "cobaya.*.DES": lambda like: Facts(len(like.data_vector)),
    "cobaya.*.Planck2018CamSpecPython": lambda like: Facts(len(like.data_vector)),
    "cobaya.*.PlanckPlikLite": lambda like: Facts(len(like.used_indices)),
    "cobaya.*.CMBlikes": _cmblikes,
    "soliket.*.GaussianLikelihood": _soliket,
    "act_dr6_lenslike.*ACTDR6LensLike": _act_lensing,
    "candl.*CandlCobayaLikelihood": _candl,
}
#: The packages of those classes.
KNOWN_PACKAGES = {pattern.partition(".")[0] for pattern in _READERS}
