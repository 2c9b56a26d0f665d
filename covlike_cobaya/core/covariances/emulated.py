"""A mean, or a mean and a covariance, from a trained emulator (Schneider et al. 2008)."""

import math
import os
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from covlike_cobaya.core.covariances.sample import Covariance, Density
from covlike_cobaya.core.dataset import Dataset, Options, read_dataset
from covlike_cobaya.core.prediction import (
    Params,
    Predicted,
    Prediction,
    RejectedPointError,
    read_prediction,
)
from covlike_cobaya.emulator import Emulator
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs import Measurement, parse_indices, resolve_path
from covlike_cobaya.inputs.data import read_data
from covlike_cobaya.options import as_flag, as_mapping, brief
from covlike_cobaya.stats import make_form
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.templates import prior_widths
from covlike_cobaya.stats.varying import VaryingMarginal

if TYPE_CHECKING:
    from covlike_cobaya.core.likelihood import Likelihood


@dataclass(frozen=True, eq=False)
class EmulatedBands:
    """An emulator, and the ``rows`` of its trained bands that the cuts keep."""

    emulator: Emulator
    rows: Indices

    @classmethod
    def of(cls, emulator: Emulator, measurement: Measurement) -> "EmulatedBands":
        positions = emulator.positions(measurement.n_uncut)
        if len(untrained := np.setdiff1d(measurement.keep, positions)):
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
        moments = self.mean_and_error(dict(zip(box.names, box.ranges @ [0.6, 0.4], strict=True)))
        return {"emulator": moments.mean, "emulator's error": np.asarray(moments.error)}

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
        return Predicted(self.emulator.mean_and_error(self.unit_point(params), False)[0][self.rows])

    def mean_and_error(self, params: Params) -> Predicted:
        mean, error = self.emulator.mean_and_error(self.unit_point(params))
        assert error is not None
        return Predicted(mean[self.rows], None, error[self.rows[:, None], self.rows])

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


@dataclass(frozen=True, eq=False)
class EmulatedCovariance(Covariance):
    """A covariance that an emulator gives at each point, with the emulator's error averaged over.

    Attributes
    ----------
    bands : EmulatedBands
        The ``emulator``, and which of its bands are fitted.
    own_mean : bool
        Whether the prediction is the same emulator's mean.
    weight_names : tuple of str
        The derived parameters that receive the weights of the variance modes.
    """

    bands: EmulatedBands
    own_mean: bool = True
    weight_names: tuple[str, ...] = ()

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.bands.emulator.box.names)

    @property
    def arrays(self) -> dict[str, Floats]:
        ranges = self.bands.emulator.box.ranges
        middle = dict(zip(self.parameters, ranges.mean(axis=1), strict=True))
        return {**self.bands.arrays, "covariance": self.bands.covariance(middle)}

    def density(self, like: "Likelihood") -> Density:
        if like.form != "gaussian":
            raise InputError(f"an emulated covariance has the form gaussian, not {like.form}.")
        return EmulatedDensity(like, self)


class EmulatedDensity(Density):
    """The mean of Gaussians over the emulator's stored draws (Schneider et al. 2008, Eq. 22)."""

    holds_data = True

    def __init__(self, like: "Likelihood", part: EmulatedCovariance) -> None:
        self._part, self._dataset, self._templates = part, like.dataset, like.templates
        self._known, bands, data = like.known_covariance, part.bands, like.dataset.data
        self.form = make_form("gaussian", n_data=len(data))
        self._offset = self.form.log_norm(0.0) if like.normalized else 0.0
        self.warnings = bands.warnings
        extras = like.templates, like.known_covariance, like.dataset.compression
        self._plain = all(extra is None for extra in extras) and not like.prediction.uncertain
        self._zero = np.zeros(len(bands.rows))
        own = self._plain and part.own_mean
        self._draws = bands.emulator.density(data if own else self._zero, bands.rows)
        if not self._plain:  # refuses a bad compression, known_covariance or templates now
            matrix = like.dataset.compress_covariance(part.arrays["covariance"])
            Density(like, self.form, matrix)

    def matrix(self, params: Params | None = None) -> Floats:
        if params is None:
            raise InputError("an emulated covariance depends on the parameters. Give them.")
        return self._dataset.compress_covariance(self._part.bands.covariance(params))

    def log_like(
        self, residual: Floats, predicted: Predicted, params: Params, derived: Any = None
    ) -> float:
        part, point = self._part, self._part.bands.unit_point(params)
        if not np.isfinite(residual).all():
            return math.nan
        if self._plain:
            result = self._draws(point, None if part.own_mean else -residual)
            value, shares, weights = result.log_like, result.shares, result.variance_weights
        else:
            logs, weights = self._each_draw(point, residual, predicted)
            total = float(np.logaddexp.reduce(logs))
            value, shares = total - math.log(len(logs)), np.exp(logs - total)
        if derived is not None and part.weight_names:
            # One draw from the weights' posterior, so that a chain of them has its spread. The
            # point's own bits stand in for a random number, which keeps ln L repeatable.
            bits = np.array([params[name] for name in part.parameters], dtype=float).tobytes()
            draw = np.searchsorted(shares.cumsum()[:-1], zlib.crc32(bits) / 2**32)
            derived.update(zip(part.weight_names, weights[draw].tolist(), strict=True))
        return value + self._offset

    def chi2(self, residual: Floats, predicted: Predicted, params: Params) -> float:
        """With the expected covariance, and none of the emulator's error."""
        matrix, rows = self.matrix(params), self._rows(predicted)
        precision = np.linalg.inv(np.linalg.cholesky(matrix))
        white, flat = precision @ residual, precision @ rows[np.isinf(self._widths(rows))].T
        basis = np.linalg.qr(flat)[0]
        return float(np.sum((white - basis @ (basis.T @ white)) ** 2))

    def _each_draw(
        self, point: Floats, residual: Floats, predicted: Predicted
    ) -> tuple[Floats, Floats]:
        own_mean, dataset, rows = self._part.own_mean, self._dataset, self._rows(predicted)
        shifts, covariances, weights = self._draws.gaussians(
            point, None if own_mean else self._zero
        )
        residuals = (dataset.data if own_mean else residual) + dataset.compress(shifts)
        known = sum(term for term in (self._known, predicted.error) if term is not None)
        marginal = VaryingMarginal(self.form, self._widths(rows))
        pairs = zip(dataset.compress_covariance(covariances) + known, residuals, strict=True)
        logs = [marginal.log_like_under(total, marginal.columns(rows, r)) for total, r in pairs]
        return np.array(logs), weights

    def _rows(self, predicted: Predicted) -> Floats:
        rows = predicted.templates
        rows = self._templates.vectors if rows is None and self._templates else rows
        return np.empty((0, self.form.n_data)) if rows is None else rows

    def _widths(self, rows: Floats) -> Floats:
        return prior_widths(self._templates.sigma if self._templates else None, len(rows))


def read_emulated(options: Options) -> tuple[Dataset, Covariance, Prediction | None]:
    """The data set, covariance and prediction of EmulatedCovariance; None for an emulated model."""
    emulator = load_emulator(options.get("emulator"), options.get("path"))
    emulator.require_covariance()
    names, model = mode_weight_names(options.get("weights_param"), emulator), options.get("model")
    dataset = read_dataset(options, need_covariance=False, select=_narrowed(options, emulator))
    checksum = zlib.crc32(str(options["emulator"]).encode(), dataset.checksum)
    measurement = dataset.measurement
    bands = EmulatedBands.of(emulator, measurement)
    prediction = None
    if model is None:
        prediction = Prediction(bands.mean, measurement.keep, measurement.n_uncut)
    elif not is_emulated_mean(model):
        # The user's mean may have the simulations' length too, or the trained one.
        lengths = {emulator.n_uncut: emulator.bands[bands.rows], len(emulator.bands): bands.rows}
        own = read_prediction(model, options, measurement)
        prediction = replace(own, compute=_Inside(bands, own.compute, own.theory), lengths=lengths)
    covariance = EmulatedCovariance(bands, model is None, names)
    return replace(dataset, checksum=checksum), covariance, prediction


@dataclass(frozen=True, eq=False)
class _Inside:
    """Calls a model only within the trained ranges, outside which it may well fail."""

    bands: EmulatedBands
    compute: Callable[[Params], Any]
    theory: str | None

    def __call__(self, params: Params) -> Any:
        if not self.theory:
            self.bands.unit_point(params)
        return self.compute(params)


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


def mode_weight_names(prefix: Any, emulator: Emulator) -> tuple[str, ...]:
    """The derived parameters that ``weights_param`` asks for."""
    if prefix is None:
        return ()
    if not isinstance(prefix, str) or not prefix.isidentifier() or prefix.startswith("chi2_"):
        raise InputError(f"weights_param must be a plain name, such as v; got {brief(prefix)}.")
    return tuple(f"{prefix}_{i + 1}" for i in range(emulator.n_modes["variance"]))


def _narrowed(options: Options, emulator: Emulator) -> Any:
    """``select``, narrowed to the trained bands."""
    n_uncut = len(read_data(options.get("data"), options.get("path")).values)
    positions, cuts = emulator.positions(n_uncut), options.get("select")
    if not isinstance(cuts := {} if cuts is None else cuts, Mapping):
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
