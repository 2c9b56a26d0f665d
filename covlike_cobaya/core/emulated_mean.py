"""A trained emulator on the bins that are fitted, and its mean as the model."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from covlike_cobaya.core.dataset import Options
from covlike_cobaya.core.prediction import (
    Params,
    Predicted,
    Prediction,
    RejectedPointError,
)
from covlike_cobaya.emulator import Emulator
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs import Measurement, resolve_path
from covlike_cobaya.options import as_flag, as_mapping, brief
from covlike_cobaya.stats.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class EmulatedBands:
    """An emulator, and the ``rows`` of its trained bands that the cuts keep."""

    emulator: Emulator
    rows: Indices

    @classmethod
    def of(cls, emulator: Emulator, measurement: Measurement) -> "EmulatedBands":
        positions = emulator.positions(measurement.n_uncut)
        untrained = np.setdiff1d(measurement.keep, positions)
        if len(untrained):
            raise InputError(
                f"the emulator was not trained on the points {listing(untrained)}, which are "
                "fitted here. Cut them (select), or train it on them too."
            )
        return cls(emulator, np.searchsorted(positions, measurement.keep))

    @property
    def ranges(self) -> str:
        return listing(f"{name} in {ends}" for name, ends in self.emulator.parameters.items())

    @property
    def arrays(self) -> dict[str, Floats]:
        """What it gives at one point stands for the whole emulator in a fingerprint."""
        box = self.emulator.box
        off_centre = box.ranges @ [0.6, 0.4]
        moments = self.mean_and_error(dict(zip(box.names, off_centre, strict=True)))
        return {"emulator": moments.mean, "emulator's error": np.asarray(moments.error)}

    @cached_property
    def central_covariance(self) -> Floats:
        """The covariance at the centre of the trained ranges."""
        box = self.emulator.box
        return self.covariance(dict(zip(box.names, box.ranges.mean(axis=1), strict=True)))

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(f"When this emulator was trained: {w}" for w in self.emulator.warnings)

    def unit_point(self, params: Params) -> Floats:
        """The point in the emulator's unit cube; it is rejected if it lies outside."""
        box = self.emulator.box
        point = np.array([params[name] for name in box.names], dtype=float)
        if box.outside(point):
            raise RejectedPointError(
                f"A parameter is outside the emulator's trained ranges ({self.ranges})"
            )
        return box.to_unit(point)

    def mean(self, params: Params) -> Predicted:
        mean, _ = self.emulator.mean_and_error(self.unit_point(params), False)
        return Predicted(mean[self.rows])

    def mean_and_error(self, params: Params) -> Predicted:
        mean, error = self.emulator.mean_and_error(self.unit_point(params))
        assert error is not None
        return Predicted(mean[self.rows], error=error[self.rows[:, None], self.rows])

    def covariance(self, params: Params) -> Floats:
        point = {name: params[name] for name in self.emulator.box.names}
        self.emulator.require_covariance()
        return np.asarray(self.emulator.predict(**point).covariance)[np.ix_(self.rows, self.rows)]


def read_emulated_mean(spec: Any, options: Options, measurement: Measurement) -> Prediction:
    """The prediction ``model: {emulator: FILE}``."""
    spec = as_mapping(spec, "model", ("emulator", "emulator_error"), ["emulator"])
    bands = EmulatedBands.of(load_emulator(spec["emulator"], options.get("path")), measurement)
    uncertain = as_flag(spec.get("emulator_error", True), "model.emulator_error")
    return Prediction(
        bands.mean_and_error if uncertain else bands.mean,
        measurement.keep,
        measurement.n_uncut,
        tuple(bands.emulator.box.names),
        uncertain=uncertain,
        arrays={f"model's {name}": array for name, array in bands.arrays.items()},
        warnings=bands.warnings,
    )


def is_emulated_mean(model: Any) -> bool:
    """Whether a ``model`` option names an emulator."""
    return isinstance(model, Mapping) and "emulator" in model


def load_emulator(emulator: Any, path: Any) -> Emulator:
    """The emulator that an option names."""
    if isinstance(emulator, Emulator):
        return emulator
    if not isinstance(emulator, str | os.PathLike):
        raise InputError(
            f"emulator must name the file that covlike train wrote; got {brief(emulator)}."
        )
    return Emulator.load(resolve_path(emulator, path).absolute())
