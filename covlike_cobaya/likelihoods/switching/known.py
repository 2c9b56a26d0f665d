"""What we know of other packages' likelihoods: their length, constant and Hartlap factor.

Classes are matched by name, so that none has to be installed. tests/likelihoods/test_known.py
and tests/peers pin each entry.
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

    None is not known. Without ``n_data`` the class is not known, and the rest are assumptions.
    """

    n_data: int | None = None
    logp_offset: float | None = 0.0
    hartlap_applied: bool | None = False
    n_sims: int | None = None
    #: Why something is not known, or what else the user should hear.
    note: str = ""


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
_NEVER = {
    r"sn\.(pantheon|jla|jla_lite)\b": _LOG_TERMS,
    r"planck_\d+_low|bicep_keck": _TRANSFORMED,
    r"planck_2020_lollipop\b": _OWN_T,
    r"one\b": "it is a constant",
}
#: Options and attributes that give away a constant in logp.
_CONSTANTS = ("normalized", "normalised", "log_norm", "norm_const", "logp_const")
#: The methods of the known classes that logp passes through.
# fmt: off
_STEPS = {
    "calculate", "logp", "loglike", "log_likelihood", "alpha_beta_logp", "chi_squared",
    "get_chi_squared",
}
# fmt: on


def check_is_chi2(class_name: str, options: Mapping[str, Any]) -> None:
    """Refuse a likelihood whose name or options show that it is no χ². It needs no data."""
    name = class_name.removeprefix("cobaya.likelihoods.")
    for start, reason in _NEVER.items():
        if re.match(start, name):
            raise _not_chi2(name, reason)
    if options.get("marginalised_over_covariance"):  # a subclass of lollipop, by its options
        raise _not_chi2(name, _OWN_T)
    if re.match(r"(base_classes\.)?bao\.", name) and _is_tabulated(options):
        raise _not_chi2(name, _TABULATED)


def check_class(wrapped: type, options: Mapping[str, Any]) -> None:
    """`check_is_chi2` for a class and its bases: an override seldom undoes what they do."""
    for cls in wrapped.__mro__:
        if cls is wrapped or cls.__name__ != "one":  # which does nothing that could be kept
            check_is_chi2(f"{cls.__module__}.{cls.__name__}", options)


def facts_of_options(class_name: str, options: Mapping[str, Any]) -> Facts:
    """What a block in a chain's YAML tells, with no class imported."""
    check_is_chi2(class_name, options)
    name = class_name.removeprefix("cobaya.likelihoods.")
    try:
        if re.fullmatch(r"gaussian(\.gaussian)?(\.Gaussian)?", name):
            return _normal(options["cov"], options.get("normalized", True))
        if re.match(r"gaussian_mixture\b", name):
            return _mixture(options["covs"])
    except InputError:
        raise
    except (KeyError, TypeError, ValueError):
        return Facts(logp_offset=None, note="its covariance is not in the chain's YAML")
    if name.startswith("soliket.") or "ncovsims" in options:
        ignores_it = options.get("components") or "xcorr" in name.lower()
        n_sims = None if ignores_it else options.get("ncovsims")
        return Facts(None, None, bool(n_sims), n_sims, "SOLikeT adds its norm_const to logp")
    if name.startswith("act_dr6_lenslike") and options.get("apply_hartlap", True):
        counts = [options.get("nsims_act", 792), options.get("nsims_planck", 400)]
        joint = "planck" in str(options.get("variant"))
        return Facts(None, 0.0, True, min(counts) if joint else counts[0])
    if name.startswith("candl."):
        if not options.get("clear_internal_priors", True):
            raise _not_chi2(name, _PRIORS)
        note = "candl applies Hartlap's factor if its data_set_file has a hartlap_correction"
        return Facts(None, None if options.get("add_logdet") else 0.0, None, note=note)
    return _suspected(options)


def facts_of(like: Any) -> Facts:
    """What an initialised likelihood tells."""
    overrides: list[str] = []
    for cls in type(like).__mro__:
        path = f"{cls.__module__}.{cls.__qualname__}"
        read = next((f for pattern, f in _KNOWN.items() if fnmatchcase(path, pattern)), None)
        if read is None:
            overrides += [f"{cls.__name__}.{step}" for step in sorted(_STEPS & set(vars(cls)))]
            continue
        try:
            facts = read(like)
        except (AttributeError, KeyError, TypeError):
            return Facts(
                None,
                None,
                None,
                note=f"it differs from the versions of {cls.__name__} that this package knows",
            )
        if not overrides or facts.n_data is None:
            return facts
        # The override may keep or drop whatever its base does, so the user has to say.
        offset = 0.0 if facts.logp_offset == 0 else None
        hartlap = None if facts.hartlap_applied else False
        note = f"{overrides[0]} replaces the calculation of {cls.__name__}"
        return Facts(None, offset, hartlap, facts.n_sims, note)
    return _suspected(vars(like))


def _suspected(options: Mapping[str, Any]) -> Facts:
    """An unknown likelihood is taken for a plain χ², unless its own settings say otherwise."""
    used = [str(key) for key, value in options.items() if isinstance(value, Real) and value]
    constant = [key for key in used if key.lstrip("_") in _CONSTANTS]
    hartlap = [key for key in used if "hartlap" in key.lower()]
    note = f"it sets {' and '.join(constant + hartlap)}" if constant or hartlap else ""
    return Facts(None, None if constant else 0.0, None if hartlap else False, note=note)


def _not_chi2(name: str, reason: str) -> InputError:
    return InputError(
        f"-2 logp of {name} is not a chi-squared: {reason}. No form applies to it; use it as it is."
    )


def _is_tabulated(options: Mapping[str, Any]) -> bool:
    return bool(options.get("grid_file") or options.get("prob_dist"))


def _normal(covariance: Any, normalized: Any) -> Facts:
    matrix = np.atleast_2d(np.asarray(covariance, dtype=float))
    log_norm = -0.5 * (len(matrix) * math.log(2 * math.pi) + np.linalg.slogdet(matrix)[1])
    if not math.isfinite(log_norm):
        raise ValueError("no covariance")
    return Facts(len(matrix), float(log_norm) if normalized else 0.0)


def _mixture(covariances: Any) -> Facts:
    matrices = np.array(covariances, dtype=float, ndmin=3)
    if len(matrices) > 1:
        raise _not_chi2("gaussian_mixture", _MIXTURE)
    return _normal(matrices[0], True)


def _bao(like: Any) -> Facts:
    if _is_tabulated(vars(like)):
        raise _not_chi2(type(like).__name__, _TABULATED)
    return Facts(len(like.data))


def _pantheon_plus(like: Any) -> Facts:
    note = "It projects out the absolute magnitude, which counts as one of n_params."
    return Facts(len(like.mag), note="" if like.use_abs_mag else note)  # nsn is before cuts


def _older_supernovae(like: Any) -> Facts:
    raise _not_chi2(type(like).__name__, _LOG_TERMS)


def _cmblikes(like: Any) -> Facts:
    if like.like_approx != "gaussian":
        raise _not_chi2(type(like).__name__, f"{_TRANSFORMED} (like_approx: {like.like_approx})")
    return Facts(int(like.nbins_used * like.ncl_used))


def _soliket(like: Any) -> Facts:
    # The data object has the last word: joined data sets lose their ncovsims.
    n_sims = getattr(like.data, "ncovsims", None)
    return Facts(len(like.data.cov), float(like.data.norm_const), n_sims is not None, n_sims)


def _act_lensing(like: Any) -> Facts:
    joint = like.data["include_planck"]
    n_sims = min(like.nsims_act, like.nsims_planck) if joint else like.nsims_act
    return Facts(len(like.data["data_binned_clkk"]), 0.0, bool(like.apply_hartlap), n_sims)


def _candl(like: Any) -> Facts:
    inner, name = like.candl_like, type(like).__name__
    if like.wrapper:
        return Facts(None, None, None, note=f"it passes the work on to {like.wrapper}")
    kind = inner.data_set_dict.get("likelihood_form", "gaussian")
    if kind == "gaussian_beam_detcov" and inner.beam_correlation is not None:
        raise _not_chi2(name, f"{_LOG_TERMS} (likelihood_form: {kind})")
    if kind not in ("gaussian", "gaussian_beam_detcov"):
        raise _not_chi2(name, f"{_TRANSFORMED} (likelihood_form: {kind})")
    if inner.priors:
        raise _not_chi2(name, _PRIORS)
    hartlap = inner.data_set_dict.get("hartlap_correction")
    offset = -float(inner._norm_const) if getattr(inner, "add_logdet", False) else 0.0
    return Facts(int(inner.N_bins_total), offset, bool(hartlap), hartlap and hartlap["N_sims"])


_KNOWN: dict[str, Callable[[Any], Facts]] = {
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
KNOWN_PACKAGES = {pattern.partition(".")[0] for pattern in _KNOWN}
