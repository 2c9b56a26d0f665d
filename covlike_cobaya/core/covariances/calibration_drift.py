"""Compare what a run gave at a calibration's probes with what it gives now."""

from collections.abc import Sequence

import numpy as np

from covlike_cobaya.core.covariances.calibration_origin import Probe
from covlike_cobaya.stats import factorize
from covlike_cobaya.stats.arrays import Floats

#: These changes do not count: in the model, in σ of all bins together, and in the log-posterior.
_SAME_MODEL, _SAME_REST = 0.2, 0.3
#: Nor do so many times the noise, nor this share of how much a probe differs from the best fit.
_TIMES_NOISE, _SHARE = 3.0, 0.05


def model_drift(before: Sequence[Probe], now: Sequence[Probe], covariance: Floats) -> float:
    """The largest change of the prediction, in σ of the data; 0 if it is too small to count."""
    pairs = _allowed_in_both(before, now)
    if not pairs:
        return 0.0
    whiten = factorize(covariance).whiten
    old = np.array([whiten(probe.prediction) for probe, _ in pairs])
    new = np.array([whiten(probe.prediction) for _, probe in pairs])
    return _beyond_noise(old, new, _SAME_MODEL)


def rest_drift(before: Sequence[Probe], now: Sequence[Probe]) -> float:
    """The same for the shape of the log-posterior without this likelihood; inf if a cut moved."""
    if any(old.is_allowed != new.is_allowed for old, new in zip(before, now, strict=True)):
        return np.inf
    pairs = _allowed_in_both(before, now)
    if not pairs:
        return 0.0
    values = np.array([[old.log_rest, new.log_rest] for old, new in pairs])
    values -= values[0]  # a constant does not change a posterior
    return _beyond_noise(values[:, :1], values[:, 1:], _SAME_REST)


def _allowed_in_both(before: Sequence[Probe], now: Sequence[Probe]) -> list[tuple[Probe, Probe]]:
    pairs = zip(before, now, strict=True)
    return [(old, new) for old, new in pairs if old.is_allowed and new.is_allowed]


def _beyond_noise(old: Floats, new: Floats, same: float) -> float:
    """The longest change of a row, among those that count. The first two rows show the noise."""
    from_best_fit = np.linalg.norm(old - old[0], axis=1)
    noise = from_best_fit[:2].max()
    changes = np.linalg.norm(new - old, axis=1)
    counts = changes > same + _TIMES_NOISE * noise + _SHARE * from_best_fit
    return float(changes[counts].max(initial=0.0))
