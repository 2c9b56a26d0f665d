"""The likelihood whose mean and covariance come from a trained emulator."""

import math
import os
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from covlike_cobaya.emulator import Emulator
from covlike_cobaya.emulator.density import Evaluation
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs import Measurement, parse_indices, resolve_path
from covlike_cobaya.inputs.data import read_data
from covlike_cobaya.likelihoods.base import CovlikeLikelihood
from covlike_cobaya.likelihoods.prediction import Prediction
from covlike_cobaya.likelihoods.refusal import refusal
from covlike_cobaya.options import brief
from covlike_cobaya.stats.arrays import Floats, Indices


class EmulatedCovariance(CovlikeLikelihood):
    r"""A Gaussian with the emulated mean and covariance of \cite{Schneider2008}.

    The emulator's own error is marginalised. After start-up, ``trained`` holds the `Emulator`.
    """

    _options = ("path", "data", "select", "normalized", "chi2_param", "stop_at_error")
    _citations = ("Schneider2008",)

    @classmethod
    def _declared_params(cls, options: Mapping[str, Any]) -> dict[str, Any]:
        params = super()._declared_params(options)
        if (prefix := options.get("weights_param")) is not None:
            try:
                names = _weight_names(prefix, _load(options.get("emulator"), options.get("path")))
            except InputError:
                names = []
            for i, name in enumerate(names, start=1):
                params[name] = {"derived": True, "latex": f"v_{{{i}}}"}
        return params

    def _set_up(self) -> None:
        self.trained = trained = _load(self.emulator, self.path)
        self._weights = _weight_names(self.weights_param, trained)
        n_uncut = len(read_data(self.data, self.path).values)
        positions = trained.positions(n_uncut)
        cuts = self._cuts(positions, n_uncut)
        measurement = self._load_measurement(need_covariance=False, select=cuts)
        self._data, self._rows = measurement.data, np.searchsorted(positions, measurement.keep)
        self._density = trained.density(self._data, self._rows)
        self._offset = -len(self._data) / 2 * math.log(2 * math.pi) if self.normalized else 0.0
        self._ask_for(trained.box.names)
        self._prediction = None
        if self.model is not None or hasattr(self, "predict"):
            self._prediction = self._load_model(measurement)
        ranges = listing(f"{name} in {ends}" for name, ends in trained.parameters.items())
        self._outside = f"A parameter is outside the emulator's trained ranges ({ranges})"
        self._record_emulator()
        self.mpi_info(
            "EmulatedCovariance: the %s of band %s, for %s. Please cite Schneider et al. 2008 "
            "(arXiv:0806.1487).",
            "mean and covariance" if self._prediction is None else "covariance",
            listing(trained.bands[self._rows], 4),
            ranges,
        )
        for warning in trained.warnings:
            self.mpi_warning("When this emulator was trained: %s", warning)

    def _cuts(self, positions: Indices, n_uncut: int) -> Any:
        """``select``, narrowed to the trained bands, which stand at ``positions`` in the data."""
        cuts = {} if self.select is None else self.select
        if not isinstance(cuts, Mapping):
            return cuts  # to be refused where it is read
        if cuts.get("indices") is not None:
            chosen = parse_indices(cuts["indices"], n_uncut, "select.indices")
            if not np.isin(chosen, positions).any():
                raise InputError(
                    "select.indices keeps none of the bands that the emulator was trained on "
                    f"({listing(positions)}). Choose among those."
                )
            positions = np.intersect1d(chosen, positions)
        return {**cuts, "indices": positions.tolist()}

    def _load_model(self, measurement: Measurement) -> Prediction:
        """The user's mean, which may have the simulations' length, the trained one or the cut."""
        prediction, trained = self._load_prediction(self.model, measurement), self.trained
        picks = {(trained.n_uncut,): trained.bands[self._rows], trained.bands.shape: self._rows}

        def compute(params: Mapping[str, Any]) -> Any:
            value = prediction.compute(params)
            if isinstance(value, list | tuple) and all(map(np.isscalar, value)):
                value = np.array(value)
            rows = picks.get(getattr(value, "shape", ()))
            return value if rows is None else np.asanyarray(value)[rows]

        return replace(prediction, compute=compute)

    def _record_emulator(self) -> None:
        """Make a chain refuse to resume once its emulator's file has been trained anew."""
        trained = self.trained
        middle = dict(zip(trained.box.names, trained.box.ranges.mean(axis=1), strict=True))
        moments = trained.predict(**middle)
        self._record.update(
            sources=zlib.crc32(str(self.emulator).encode(), self._record["sources"]),
            logdet=float(np.linalg.slogdet(moments.covariance + moments.mean_error)[1]),
        )

    def _log_like(self, params: Mapping[str, Any], derived: dict[str, float] | None) -> float:
        box = self.trained.box
        if derived is not None:
            derived.update(dict.fromkeys(filter(None, [*self._weights, self.chi2_param]), math.nan))
        point = np.array([params[name] for name in box.names], dtype=float)
        if box.outside(point):
            return self._reject(self._outside, params)
        mean = None
        if self._prediction is not None:
            try:
                mean = self._prediction(params)
            except InputError as error:
                raise refusal(self, error) from None
            if not np.isfinite(mean).all():
                return self._reject("The prediction is not finite", params)
        result = self._density(box.to_unit(point), mean)
        if derived is not None and self.chi2_param:
            derived[self.chi2_param] = self._chi2(point, mean)
        if derived is not None and self._weights:
            derived.update(zip(self._weights, _pick_weights(result, point), strict=True))
        return result.log_like + self._offset

    def _chi2(self, point: Floats, mean: Floats | None) -> float:
        """rᵀΣ⁻¹r with the expected covariance, and none of the emulator's error."""
        moments = self.trained.predict(**dict(zip(self.trained.box.names, point, strict=True)))
        residual = self._data - (moments.mean[self._rows] if mean is None else mean)
        covariance = moments.covariance[np.ix_(self._rows, self._rows)]
        return float(residual @ np.linalg.solve(covariance, residual))


def _load(emulator: Any, path: Any) -> Emulator:
    if isinstance(emulator, Emulator):
        return emulator
    if not isinstance(emulator, str | os.PathLike):
        raise InputError(
            f"emulator must name the file that covlike train wrote; got {brief(emulator)}."
        )
    return Emulator.load(resolve_path(emulator, path).absolute())


def _weight_names(prefix: Any, trained: Emulator) -> list[str]:
    if prefix is None:
        return []
    if not isinstance(prefix, str) or not prefix.isidentifier() or prefix.startswith("chi2_"):
        raise InputError(f"weights_param must be a plain name, such as v; got {brief(prefix)}.")
    return [f"{prefix}_{i + 1}" for i in range(trained.n_modes["variance"])]


def _pick_weights(result: Evaluation, point: Floats) -> list[float]:
    """One draw of v from its posterior at this point, so that a chain of them has its spread.

    The point's own bits stand in for a random number, which keeps the likelihood repeatable.
    """
    uniform = zlib.crc32(point.tobytes()) / 2**32
    return result.variance_weights[np.searchsorted(result.shares.cumsum()[:-1], uniform)].tolist()
