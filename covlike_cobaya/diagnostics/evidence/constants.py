"""What a run's ln Z leaves out, and whether that cancels between two runs."""

import itertools
import json
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from cobaya.likelihood import AbsorbUnusedParamsLikelihood

from covlike_cobaya.core import Likelihood
from covlike_cobaya.diagnostics.parallel import Evaluator
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.stats.arrays import Floats

#: Entries of a likelihood's block that change neither its data nor its constant.
_NEUTRAL_OPTIONS = (
    "class",
    "params",
    "input_params",
    "output_params",
    "speed",
    "stop_at_error",
    "type",
    "version",
    "chi2_param",
)


@dataclass(frozen=True, eq=False)
class Constants:
    """The data of a run, and the constants that its likelihoods leave out of ln L."""

    #: The data of all our likelihoods in one vector.
    data: Floats
    #: The names of our likelihoods that are not normalised.
    unnormalized: tuple[str, ...]
    #: The sum of the constants that they drop, as far as those are numbers.
    dropped: float
    #: A form with no finite integral drops more than a number. These texts tell such forms apart.
    dropped_unknown: Counter[str]
    #: The likelihoods of other packages: for each name, a text of its class and options.
    foreign: Mapping[str, str]
    #: Our likelihoods that have a calibrated covariance, by name.
    calibrated: Mapping[str, Likelihood]
    #: Whether the run has a ``prior`` block, whose normalisation has to be computed.
    has_external_priors: bool

    @classmethod
    def of(cls, run: Evaluator) -> "Constants":
        """Collect them from a run."""
        ours = run.likelihoods
        unnormalized = {name: like for name, like in ours.items() if not like.normalized}
        dropped = [like.density.dropped_constant() for like in unnormalized.values()]
        return cls(
            data=np.array([value for like in ours.values() for value in like.dataset.data]),
            unnormalized=tuple(unnormalized),
            dropped=sum(number for number, _ in dropped),
            dropped_unknown=Counter(text for _, text in dropped if text),
            foreign=_describe_foreign(run),
            calibrated={name: like for name, like in ours.items() if like.covariance.calibration},
            has_external_priors=bool(run.model.prior.external),
        )


def check_comparable(first: Constants, second: Constants) -> None:
    """Refuse a Bayes factor unless the data are the same and the dropped constants cancel."""
    _check_foreign(first.foreign, second.foreign)
    _check_data(first.data, second.data)
    _check_calibrations(first.calibrated, second.calibrated)
    same_number = math.isclose(first.dropped, second.dropped, rel_tol=0, abs_tol=1e-3)
    if not same_number or first.dropped_unknown != second.dropped_unknown:
        names = dict.fromkeys([*first.unnormalized, *second.unnormalized])
        raise InputError(
            "the runs drop different constants from ln L, as their forms or covariances differ or "
            f"only one is normalised. Set normalized: true on {listing(names)}, in both runs."
        )


def _check_foreign(first: Mapping[str, str], second: Mapping[str, str]) -> None:
    """Each run must have the same likelihoods of other packages, though under any names."""
    in_first, in_second = Counter(first.values()), Counter(second.values())
    unmatched = [
        name
        for name, description in [*first.items(), *second.items()]
        if in_first[description] != in_second[description]
    ]
    if unmatched:
        raise InputError(
            f"the runs differ in the likelihood {listing(dict.fromkeys(unmatched))}. This package "
            "cannot see its data or the constant in its logp, so it cannot tell whether they "
            "cancel in the Bayes factor. Give it the same options in both runs. Or, if you know "
            "that they cancel, run each file alone and subtract the two values of ln Z."
        )


def _check_data(first: Floats, second: Floats) -> None:
    if _same_data(first, second):
        return
    difference = "other values"
    if len(first) != len(second):
        difference = f"{len(first)} and {len(second)} points"
    raise InputError(
        f"the runs fit different data ({difference}), and a Bayes factor compares two models of "
        "the same data. Give both the same data, select and compression."
    )


def _check_calibrations(first: Mapping[str, Likelihood], second: Mapping[str, Likelihood]) -> None:
    """Refuse two calibrations of the same data: ln K would hold the difference between them."""
    for (name, one), other in itertools.product(first.items(), second.values()):
        if _same_data(one.dataset.data, other.dataset.data) and not _same_calibration(one, other):
            raise InputError(
                f"the runs use different calibrations of the data of {name}. A Bayes factor would "
                "then compare the two covariances as well as the two models. Give both runs the "
                "same simulations, and remove the option calibration from both: they then share "
                "the covariance for any model. Or, if one model contains the other, run `covlike "
                "calibrate` on the larger one, and give its calibration file to both."
            )


def _same_calibration(first: Likelihood, second: Likelihood) -> bool:
    """Whether the two calibrated matrices agree, to a millionth of the error bars' products."""
    matrix = first.covariance.arrays["calibration"]
    difference = np.abs(matrix - second.covariance.arrays["calibration"])
    sigma = np.sqrt(matrix.diagonal())
    return bool((difference < 1e-6 * np.outer(sigma, sigma)).all())


def _same_data(first: Floats, second: Floats) -> bool:
    """Whether they hold the same values. It does not matter how a run splits or orders them."""
    if len(first) != len(second):
        return False
    return np.allclose(np.sort(first), np.sort(second), rtol=1e-6, atol=0)


def _describe_foreign(run: Evaluator) -> dict[str, str]:
    ours, blocks = run.likelihoods, run.model.info()["likelihood"]
    return {
        name: _describe(type(component), blocks[name])
        for name, component in run.model.likelihood.items()
        if name not in ours and not isinstance(component, AbsorbUnusedParamsLikelihood)
    }


def _describe(cls: type, block: Mapping[str, Any]) -> str:
    """A text that is the same for two likelihoods of one class with the same options."""
    options = {key: value for key, value in block.items() if key not in _NEUTRAL_OPTIONS}
    # A mapping under version is our own record. Anything else there may select the data.
    if not isinstance(block.get("version"), Mapping):
        options["version"] = block.get("version")
    class_path = f"{cls.__module__}.{cls.__qualname__}"
    return json.dumps([class_path, sorted(options.items())], default=_as_json)


def _as_json(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else repr(value)
