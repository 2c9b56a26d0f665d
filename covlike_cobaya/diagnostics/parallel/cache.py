"""A run's calls, kept in a file as they are made, and used again only if the model is the same."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from cobaya.model import Model
from numpy.typing import ArrayLike

from covlike_cobaya.core import Predicted
from covlike_cobaya.diagnostics.parallel.cache_file import CacheFile
from covlike_cobaya.diagnostics.parallel.caller import Caller
from covlike_cobaya.diagnostics.parallel.fingerprints import job_fingerprint, model_fingerprint
from covlike_cobaya.diagnostics.parallel.model import (
    Evaluation,
    Outcome,
    derived_without_data,
    our_likelihoods,
)
from covlike_cobaya.diagnostics.parallel.progress import say
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats.arrays import Floats

#: A stored call that is made again must agree with itself to this share of each number.
_ROUNDING = 1e-8

#: A call as the file holds it. It is empty where the posterior is zero.
_Stored = dict[str, Any]


class Cache:
    """The stored calls of the run ``info``, whose ``model`` the ``caller`` calls.

    We store only what does not depend on our likelihoods' data or classes. Their ln L is computed
    anew from the stored predictions.
    """

    def __init__(
        self, file: CacheFile, info: Mapping[str, Any], model: Model, caller: Caller
    ) -> None:
        self._file, self._model = file, model
        self._derived = derived_without_data(model)
        # The file has the parameters in alphabetical order, whatever order a run file gives them.
        self._to_file = np.argsort(list(model.parameterization.sampled_params()))
        fingerprint = model_fingerprint(info, model)
        if not file.open_section(fingerprint):
            if file.has_calls:
                self._say_stale("were made with other code, parameters, priors or cuts")
            file.add_section(fingerprint)
        elif not self._still_holds(caller):
            self._say_stale("differ from what the model gives now. It was edited, or is random")
            file.add_section(fingerprint)
        self._job = job_fingerprint(info, model)
        file.start_job(self._job)

    def recall(self, points: Floats) -> dict[int, Evaluation | None]:
        """What is stored for these points, by their positions."""
        found = {}
        for position, point in enumerate(points):
            stored = self._file.result_at(point[self._to_file].tolist())
            if stored is not None:
                found[position] = self._evaluation(point, stored) if stored else None
        return found

    def keep(self, point: Floats, outcome: Outcome) -> None:
        """Store a call. An error is not stored, since its cause may be mended."""
        if not isinstance(outcome, InputError):
            self._file.add_call(point[self._to_file].tolist(), self._as_stored(outcome))

    def leave_note(self, topic: str, points: Floats) -> None:
        self._file.add_note(self._job, topic, points[:, self._to_file].tolist())

    def earlier_notes(self, topic: str) -> list[Floats]:
        return [self._in_run_order(note) for note in self._file.notes_before(self._job, topic)]

    def _still_holds(self, caller: Caller) -> bool:
        """Make some stored calls again: the first, the last, and two that lie far out."""
        points = self._in_run_order(self._file.points(len(self._to_file)))
        if not len(points):
            return True
        stored = (self._file.result_at(point[self._to_file].tolist()) for point in points)
        allowed = np.array([i for i, call in enumerate(stored) if call], dtype=int)
        to_check = [0, len(points) - 1]
        if allowed.size:
            in_sigma = (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-300)
            lowest_first = allowed[np.argsort(in_sigma[allowed].sum(axis=1))]
            to_check += [lowest_first[0], lowest_first[-1]]
        points = points[np.unique(to_check)]
        return all(self._agrees(points[i], outcome) for i, outcome in caller.call(points))

    def _agrees(self, point: Floats, outcome: Outcome) -> bool:
        if isinstance(outcome, InputError):
            return False
        stored = self._file.result_at(point[self._to_file].tolist())
        return _is_close(stored, self._as_stored(outcome))

    def _say_stale(self, why: str) -> None:
        say(
            f"The calls in the cache {self._file.path} {why}. So none of them is used. They stay "
            "in the file, and new ones are added."
        )

    def _in_run_order(self, points: ArrayLike) -> Floats:
        return np.asarray(points)[:, np.argsort(self._to_file)]

    def _as_stored(self, call: Evaluation | None) -> _Stored:
        if call is None:
            return {}
        derived = dict(zip(self._model.derived_params, call.derived.tolist(), strict=True))
        return {
            "params": {key: float(x) for key, x in call.params.items() if isinstance(x, Real)},
            "predictions": {name: _as_lists(each) for name, each in call.predictions.items()},
            "log_likes": {
                key: x for key, x in call.log_likes.items() if key not in call.predictions
            },
            "log_added": call.log_added,
            "log_prior": float(call.log_prior),
            "log_external": call.log_external,
            "log_other": float(call.log_other),
            "derived": {name: derived[name] for name in self._derived},
        }

    def _evaluation(self, point: Floats, stored: _Stored) -> Evaluation:
        params = stored["params"] | self._model.parameterization.to_input(point)
        predictions = {name: _as_predicted(lists) for name, lists in stored["predictions"].items()}
        own = {
            name: like.likelihood.log_like(params, predictions[name])
            for name, like in our_likelihoods(self._model).items()
        }
        added = stored["log_added"]
        with_added = {name: own[name] + added.get(name, 0.0) for name in own}
        # A derived parameter that depends on the data, such as a χ², is not stored.
        derived = [stored["derived"].get(name, np.nan) for name in self._model.derived_params]
        return Evaluation(
            point=point,
            params=params,
            predictions=predictions,
            log_likes=stored["log_likes"] | with_added,
            log_prior=stored["log_prior"],
            log_external=stored["log_external"],
            log_other=stored["log_other"],
            log_posterior=stored["log_prior"] + stored["log_other"] + sum(own.values()),
            derived=np.array(derived),
            log_added=added,
        )


def _as_lists(predicted: Predicted) -> dict[str, Any]:
    arrays = {"mean": predicted.mean, "templates": predicted.templates, "error": predicted.error}
    return {name: array.tolist() for name, array in arrays.items() if array is not None}


def _as_predicted(lists: dict[str, Any]) -> Predicted:
    arrays = {name: np.array(values) for name, values in lists.items()}
    return Predicted(arrays["mean"], arrays.get("templates"), arrays.get("error"))


def _is_close(old: Any, new: Any) -> bool:
    """Whether two stored calls, or the same parts of them, differ by no more than rounding."""
    if isinstance(old, dict):
        return old.keys() == new.keys() and all(_is_close(old[key], new[key]) for key in old)
    if np.shape(old) != np.shape(new):
        return False
    # An entry that is nearly zero has the rounding errors of the larger ones.
    floor = 1e-4 * np.abs(np.nan_to_num(old)).max() if np.ndim(old) else 0.0
    return np.allclose(old, new, rtol=_ROUNDING, atol=_ROUNDING * floor, equal_nan=True)
