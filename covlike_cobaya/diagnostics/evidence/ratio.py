"""The Bayes factor of two runs, and whether their evidences can be compared at all."""

import itertools
import json
import math
from bisect import bisect_right
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from cobaya.likelihood import AbsorbUnusedParamsLikelihood

from covlike_cobaya.core import EmulatedCovariance, Likelihood
from covlike_cobaya.diagnostics.evidence.sampling import Evidence
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.stats import StudentForm
from covlike_cobaya.stats.arrays import Floats

#: Entries of a likelihood's block that change neither its data nor its constant.
# fmt: off
_NEUTRAL = (
    "class", "params", "input_params", "output_params", "speed", "stop_at_error", "type",
    "version", "chi2_param",
)
# fmt: on


#: Jeffreys' scale, as in Table 1 of Ma & Berndsen 2014: the words, and the K between them.
_STRENGTHS = ("weak", "substantial", "strong", "very strong", "decisive")
_STEPS = tuple(map(math.log, (3, 10, 30, 100)))


@dataclass(frozen=True)
class BayesFactor:
    """The ratio K of two evidences, first over second.

    Attributes
    ----------
    log_k, error : float
        ln K, and its standard error.
    favors : int or None
        0 for the first run and 1 for the second; None if ln K is within two errors of zero.
    """

    log_k: float
    error: float
    favors: int | None

    @classmethod
    def of(cls, first: Evidence, second: Evidence) -> "BayesFactor":
        """The Bayes factor of two runs that have passed `check_comparable`."""
        log_k, error = first.log_z - second.log_z, math.hypot(first.log_z_error, second.log_z_error)
        return cls(log_k, error, int(log_k < 0) if abs(log_k) > 2 * error else None)


def jeffreys(log_bayes_factor: float) -> str:
    """How strongly a Bayes factor, given as ln K, speaks for the model that it favours."""
    return _STRENGTHS[bisect_right(_STEPS, abs(log_bayes_factor))]


@dataclass(frozen=True, eq=False)
class Constants:
    """The data of a run, and the constants that its likelihoods leave out of ln L."""

    #: Our likelihoods' data, sorted, so that it does not matter how they are split or ordered.
    data: Floats
    #: The names of those that are not normalised, the known part of what they drop, and
    #: descriptions of the rest.
    unnormalized: tuple[str, ...]
    dropped: float
    dropped_unknown: Counter[str]
    #: The names of other packages' likelihoods, and a description of each.
    foreign: Mapping[str, str]
    #: Our likelihoods that have a calibrated covariance, by name.
    calibrated: Mapping[str, Likelihood]

    @classmethod
    def of(cls, run: Evaluator) -> "Constants":
        data, drops, foreign = [np.empty(0)], {}, {}
        for name, like in run.model.likelihood.items():
            if name in run.likelihoods and not hasattr(like, "_correction"):  # Corrected's patch
                data.append(like.likelihood.dataset.data)
                if not like.likelihood.normalized:
                    drops[name] = _dropped(like.likelihood)
            elif not isinstance(like, AbsorbUnusedParamsLikelihood):
                foreign[name] = _describe(like, run.model.info()["likelihood"][name])
        return cls(
            np.sort(np.concatenate(data)),
            tuple(drops),
            sum(known for known, _ in drops.values()),
            Counter(unknown for _, unknown in drops.values() if unknown),
            foreign,
            {name: like for name, like in run.likelihoods.items() if like.covariance.calibration},
        )


def check_comparable(first: Constants, second: Constants) -> None:
    """Refuse a Bayes factor unless the data are the same and the dropped constants cancel."""
    counts = [Counter(run.foreign.values()) for run in (first, second)]
    if odd := [
        name
        for run in (first, second)
        for name, text in run.foreign.items()
        if counts[0][text] != counts[1][text]
    ]:
        raise InputError(
            f"the runs differ in the likelihood {listing(dict.fromkeys(odd))}. This package "
            "cannot see its data or the constant in its logp, so it cannot tell whether they "
            "cancel in the Bayes factor. Give it the same options in both runs. Or, if you know "
            "that they cancel, run each file alone and subtract the two values of ln Z."
        )
    sizes = len(first.data), len(second.data)
    if not _same_data(first.data, second.data):
        how = f"{sizes[0]} and {sizes[1]} points" if sizes[0] != sizes[1] else "other values"
        raise InputError(
            f"the runs fit different data ({how}), and a Bayes factor compares two models of the "
            "same data. Give both the same data, select and compression."
        )
    _check_calibrations(first.calibrated, second.calibrated)
    if first.dropped_unknown != second.dropped_unknown or not math.isclose(
        first.dropped, second.dropped, rel_tol=0, abs_tol=1e-3
    ):
        names = dict.fromkeys([*first.unnormalized, *second.unnormalized])
        raise InputError(
            "the runs drop different constants from ln L, as their forms or covariances differ or "
            f"only one is normalised. Set normalized: true on {listing(names)}, in both runs."
        )


def _check_calibrations(first: Mapping[str, Likelihood], second: Mapping[str, Likelihood]) -> None:
    """Refuse two calibrations of the same data: ln K would hold the difference between them."""
    for (name, one), other in itertools.product(first.items(), second.values()):
        if _same_data(one.dataset.data, other.dataset.data) and not _same_matrix(one, other):
            raise InputError(
                f"the runs use different calibrations of the data of {name}. A Bayes factor would "
                "then compare the two covariances as well as the two models. Give both runs the "
                "same simulations, and remove the option calibration from both: they then share "
                "the covariance for any model. Or, if one model contains the other, run `covlike "
                "calibrate` on the larger one, and give its calibration file to both."
            )


def _same_matrix(first: Likelihood, second: Likelihood) -> bool:
    one, other = (like.covariance.arrays["calibration"] for like in (first, second))
    sigma = np.sqrt(one.diagonal())
    return bool((np.abs(one - other) < 1e-6 * np.outer(sigma, sigma)).all())


def _same_data(first: Floats, second: Floats) -> bool:
    """Whether they hold the same values, in any order."""
    if len(first) != len(second):
        return False
    return np.allclose(np.sort(first), np.sort(second), rtol=1e-6, atol=0)


def _dropped(like: Likelihood) -> tuple[float, str]:
    """What ``normalized: false`` leaves out: a number, and a description of any other part."""
    density: Any = like.density
    if isinstance(like.covariance, EmulatedCovariance):
        return density.form.log_norm(0.0), ""
    if not hasattr(density, "core"):
        return density.weighted.log_norm, ""
    form, logdet = density.core.form, density.core.logdet
    if isinstance(form, StudentForm) and form.exponent <= form.n_data:  # it has no constant
        return -logdet / 2, f"{form.exponent:.12g} {form.scale} {form.n_data}"
    return form.log_norm(logdet), ""


def _describe(like: Any, block: Mapping[str, Any]) -> str:
    options = {key: value for key, value in block.items() if key not in _NEUTRAL}
    if not isinstance(block.get("version"), Mapping):  # some select their data by it
        options["version"] = block.get("version")
    kind = f"{type(like).__module__}.{type(like).__qualname__}"
    return json.dumps([kind, sorted(options.items())], default=_as_json)


def _as_json(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)
