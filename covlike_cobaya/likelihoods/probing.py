"""Evaluate a run at the probes of a calibration file, to see whether it is still the same run."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

import numpy as np
from cobaya.model import Model

from covlike_cobaya.core.covariances.calibration_origin import Probe
from covlike_cobaya.likelihoods.base import CovlikeLikelihood
from covlike_cobaya.likelihoods.internals import forget_states


def repeat_probes(
    model: Model, like: CovlikeLikelihood, probes: Sequence[Probe], old_names: Mapping[str, str]
) -> list[Probe]:
    """What the run gives now at each probe. ``old_names`` has each renamed parameter's old name.

    A parameter that the probes lack stays at the middle of its prior.
    """
    priors = dict(zip(model.prior.params, model.prior.pdf, strict=True))
    middle = {name: float(prior.median()) for name, prior in priors.items()}
    found = []
    with _leaving_no_trace(model):
        for probe in probes:
            point = {
                name: probe.point.get(old_names.get(name, name), middle[name]) for name in middle
            }
            found.append(_probe_at(model, like, point))
    return found


def match_names(now: Sequence[str], before: Sequence[str]) -> dict[str, str]:
    """If as many names have come as have gone, each new one with the old one in its place."""
    come = [name for name in now if name not in before]
    gone = [name for name in before if name not in now]
    return dict(zip(come, gone, strict=True)) if len(come) == len(gone) else {}


def _probe_at(model: Model, like: CovlikeLikelihood, point: dict[str, float]) -> Probe:
    try:
        with np.errstate(all="ignore"):
            log_posterior = model.logposterior(point).logpost
    except Exception:  # The user's code, at a point of our choosing. A chain reports its own.
        return Probe(point)
    predicted = like.current_prediction if math.isfinite(log_posterior) else None
    if predicted is None or like.likelihood is None:
        return Probe(point)
    own = like.likelihood.log_like(like.current_state["params"], predicted)
    return Probe(point, predicted.mean.tolist(), log_posterior - own)


@contextmanager
def _leaving_no_trace(model: Model) -> Iterator[None]:
    """Empty Cobaya's caches afterwards, and put back the random state that a model may draw on."""
    state = np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002
        for component in model.components:
            forget_states(component)
