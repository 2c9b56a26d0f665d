"""A run's Cobaya model in one process: building it, and evaluating it at one point."""

import logging
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from inspect import getfullargspec
from typing import Any

import numpy as np
from cobaya.log import LoggedError
from cobaya.model import Model, get_model
from cobaya.tools import PythonPath, get_external_function

from covlike_cobaya.core import Predicted
from covlike_cobaya.errors import InputError
from covlike_cobaya.likelihoods.base import is_ours, is_overridden
from covlike_cobaya.stats.arrays import Floats

#: The entries of a run file that make its model.
MODEL_KEYS = (
    "likelihood",
    "params",
    "prior",
    "theory",
    "auto_params",
    "packages_path",
    "stop_at_error",
)
#: Some people write a hard cut as −1e30 in place of −inf. So a drop of this size is one too.
#: It must be huge, because a smooth likelihood falls by millions across wide priors.
CLIFF = 1e9


@dataclass(frozen=True, eq=False)
class Evaluation:
    """A run at one point where its posterior is not zero."""

    #: The sampled parameters, in the order of `Evaluator.names`.
    point: Floats
    #: Every input parameter by name, as a likelihood's ``log_like`` takes them.
    params: dict[str, Any]
    #: For each of `Evaluator.likelihoods`, the model's prediction.
    predictions: dict[str, Predicted]
    #: ln L of every likelihood in the run.
    log_likes: dict[str, float]
    #: The logarithm of the parameters' own priors, and of those in the run's ``prior`` block.
    log_prior: float
    log_external: float
    #: All else that does not depend on our data: ``log_external``, the likelihoods in
    #: `Evaluator.others`, and whatever a subclass adds to ``logp``.
    log_other: float
    log_posterior: float
    #: The derived parameters, in the order of the model's ``derived_params``.
    derived: Floats
    #: What each subclass with a ``logp`` of its own adds to ln L.
    log_added: dict[str, float] = field(default_factory=dict)


#: What a call gives: None where the posterior is zero, or the error that would stop a chain.
Outcome = Evaluation | InputError | None


def model_entries(info: Mapping[str, Any]) -> dict[str, Any]:
    """A run without its sampler and output."""
    return {key: info[key] for key in MODEL_KEYS if key in info}


def build_model(info: Mapping[str, Any]) -> Model:
    """The Cobaya model of a run, without its sampler or output. Nothing is written to disk."""
    try:
        with PythonPath("."):
            return get_model(model_entries(info))
    except InputError:
        raise
    except (ImportError, OSError, TypeError, ValueError, KeyError, AttributeError) as error:
        raise InputError(
            f"Cobaya cannot set this run up ({type(error).__name__}: {error}). Run "
            "cobaya-run --test on it for the details."
        ) from error


@contextmanager
def logs_silenced() -> Iterator[None]:
    """Log nothing in the block. A second model of a run would repeat what the first has said."""
    before = logging.root.manager.disable
    logging.disable()
    try:
        yield
    finally:
        logging.disable(before)


def our_likelihoods(model: Model) -> dict[str, Any]:
    """The model's components that hold a core likelihood, by name."""
    return {name: like for name, like in model.likelihood.items() if is_ours(like)}


def derived_without_data(model: Model) -> list[str]:
    """The derived parameters, but for each χ² and what is computed from one."""
    entries = model.parameterization.derived_params_info()
    stored = {getattr(like, "chi2_param", None) for like in model.likelihood.values()}

    def uses_data(name: str) -> bool:
        recipe = entries.get(name, {}).get("derived", True)
        arguments = [] if recipe is True else getfullargspec(get_external_function(recipe)).args
        return name in stored or name.startswith("chi2") or any(map(uses_data, arguments))

    return [name for name in model.derived_params if not uses_data(name)]


def log_external_prior(model: Model, point: Floats) -> float:
    """The sum of the run's ``prior`` block at a point. No theory is computed."""
    return _total(model.prior.logps_external(model.parameterization.to_input(point)))


def _total(log_priors: Iterable[float]) -> float:
    # A cut written as np.log(a < b) is a float of 16 bits, and would round the sum to three digits.
    return sum(map(float, log_priors), 0.0)


def evaluate_point(model: Model, point: Floats) -> Outcome:
    """Call the model. An error is returned and not raised, so that a worker can send it back."""
    try:
        with np.errstate(all="ignore"):
            result = model.logposterior(point)
    except (InputError, LoggedError) as error:
        return InputError(str(error))
    except Exception as error:  # the user's own code
        where = dict(zip(model.prior.params, point.tolist(), strict=True))
        return InputError(
            f"the model raised {type(error).__name__} ({error}) at {where}. Mend it, or narrow "
            "the priors; cobaya-run shows the traceback."
        )
    return _evaluation(model, point, result) if math.isfinite(result.logpost) else None


def _evaluation(model: Model, point: Floats, result: Any) -> Evaluation:
    """Collect what the model holds just after it gave this result."""
    ours, params = our_likelihoods(model), dict(model.provider.params)
    log_likes = dict(zip(model.likelihood, result.loglikes.tolist(), strict=True))
    predictions = {name: like.current_prediction for name, like in ours.items()}
    log_external = _total(result.logpriors[1:])
    log_others = sum(log_likes[name] for name in log_likes if name not in ours)
    log_added = {}
    for name, like in ours.items():
        params |= like.current_state["params"]  # with those that a theory computed
        if is_overridden(like):
            own = like.likelihood.log_like(params, predictions[name])
            log_added[name] = float(log_likes[name] - own)
    return Evaluation(
        point=point,
        params=params,
        predictions=predictions,
        log_likes=log_likes,
        log_prior=result.logpriors[0],
        log_external=log_external,
        log_other=log_external + log_others + sum(log_added.values()),
        log_posterior=result.logpost,
        derived=np.array(result.derived),
        log_added=log_added,
    )
