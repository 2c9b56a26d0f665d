"""A covariance, with or without its mean, from a trained emulator (Schneider et al. 2008)."""

import math
import zlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp, softmax

from covlike_cobaya.core.covariances.base import Covariance, Wording
from covlike_cobaya.core.dataset import Dataset, Options, read_dataset
from covlike_cobaya.core.density import Density, add_covariances
from covlike_cobaya.core.emulated_mean import EmulatedBands, is_emulated_mean, load_emulator
from covlike_cobaya.core.prediction import (
    Params,
    Predicted,
    Prediction,
    read_prediction,
)
from covlike_cobaya.emulator import Emulator
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.inputs import parse_indices
from covlike_cobaya.inputs.data import read_data
from covlike_cobaya.options import brief
from covlike_cobaya.stats import make_form
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.least_squares import LeastSquares
from covlike_cobaya.stats.varying import GaussianVaryingTemplates

if TYPE_CHECKING:
    from covlike_cobaya.core.likelihood import Likelihood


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

    has_chi2_law = True

    @property
    def parameters(self) -> tuple[str, ...]:
        return tuple(self.bands.emulator.box.names)

    @property
    def arrays(self) -> dict[str, Floats]:
        return {**self.bands.arrays, "covariance": self.bands.central_covariance}

    def density(self, like: "Likelihood") -> Density:
        if like.form != "gaussian":
            raise InputError(f"an emulated covariance has the form gaussian, not {like.form}.")
        return EmulatedDensity(like, self)

    def wording(self, like: "Likelihood") -> Wording:
        note = (
            "chi2 is against the emulated covariance at the best fit, with the emulator's own "
            "error. Error bars are approximate. `covlike validate` tests the emulator."
        )
        verdict = "no fault is found in the fit. Test the emulator itself with `covlike validate`."
        return Wording("emulated", "EmulatedCovariance", (note,), if_untestable=verdict)


class EmulatedDensity(Density):
    """The mean of Gaussians over the emulator's stored draws (Schneider et al. 2008, Eq. 22).

    ``core`` has the covariance at the centre of the trained ranges.
    """

    holds_data = True

    def __init__(self, like: "Likelihood", part: EmulatedCovariance) -> None:
        dataset, bands = like.dataset, part.bands
        form = make_form("gaussian", n_data=len(dataset.data))
        super().__init__(like, form, dataset.compress_covariance(bands.central_covariance))
        self._part, self._dataset = part, dataset
        self._offset = form.log_norm(0.0) if like.normalized else 0.0
        self.warnings = bands.warnings
        #: With nothing to add to the emulator's Gaussians, it can evaluate them itself.
        self._emulator_alone = not self._has_more_terms and dataset.compression is None
        # The emulator subtracts a mean from the data that it is given. Where that is done here
        # instead, it is given zeros.
        self._zeros = np.zeros(len(bands.rows))
        subtracts_own_mean = self._emulator_alone and part.own_mean
        data = dataset.data if subtracts_own_mean else self._zeros
        self._draws = bands.emulator.density(data, bands.rows)

    def matrix(self, params: Params | None = None) -> Floats:
        if params is None:
            raise InputError("an emulated covariance depends on the parameters. Give them.")
        return self._dataset.compress_covariance(self._part.bands.covariance(params))

    def log_like(
        self, residual: Floats, predicted: Predicted, params: Params, derived: Any = None
    ) -> float:
        part = self._part
        point = part.bands.unit_point(params)
        if not np.isfinite(residual).all():
            return math.nan
        if self._emulator_alone:
            result = self._draws(point, None if part.own_mean else -residual)
            value, shares, weights = result.log_like, result.shares, result.variance_weights
        else:
            logs, weights = self._each_draw(point, residual, predicted)
            value, shares = float(logsumexp(logs)) - math.log(len(logs)), softmax(logs)
        if derived is not None and part.weight_names:
            chosen = weights[self._choose_draw(shares, params)]
            derived.update(zip(part.weight_names, chosen.tolist(), strict=True))
        return value + self._offset

    def chi2(self, residual: Floats, predicted: Predicted, params: Params) -> float:
        """With the expected covariance, and none of the emulator's error."""
        rows, widths = self.templates_at(predicted)
        root = np.linalg.cholesky(self.matrix(params))
        white = solve_triangular(root, np.vstack([residual, rows[np.isinf(widths)]]).T, lower=True)
        return float(LeastSquares(white[:, 1:]).chi2(white[:, 0]))

    def dropped_constant(self) -> tuple[float, str]:
        # The determinant changes with the point, so it is always part of ln L.
        return self.form.log_norm(0.0), ""

    def _known_here(self, predicted: Predicted, params: Params | None) -> Floats | None:
        if not self._part.own_mean or params is None:
            return super()._known_here(predicted, params)
        error = np.asarray(self._part.bands.mean_and_error(params).error)
        return add_covariances(self._known, self._dataset.compress_covariance(error))

    def _each_draw(
        self, point: Floats, residual: Floats, predicted: Predicted
    ) -> tuple[Floats, Floats]:
        """Each draw's ln L, with the templates and the known covariance; and its weights v."""
        dataset = self._dataset
        if self._part.own_mean:
            minus_means, covariances, weights = self._draws.gaussians(point, None)
            residuals = dataset.data + dataset.compress(minus_means)
        else:
            _, covariances, weights = self._draws.gaussians(point, self._zeros)
            residuals = np.tile(residual, (len(covariances), 1))
        covariances = dataset.compress_covariance(covariances)
        known = add_covariances(self._known, predicted.error)
        if known is not None:
            covariances = covariances + known
        rows, widths = self.templates_at(predicted)
        marginal = GaussianVaryingTemplates(self.form, widths)
        logs = [
            marginal.log_like_under(covariance, marginal.columns(rows, own_residual))
            for covariance, own_residual in zip(covariances, residuals, strict=True)
        ]
        return np.array(logs), weights

    def _choose_draw(self, shares: Floats, params: Params) -> int:
        """One draw, by its share of the posterior, so that a chain of their weights has its spread.

        The point's own bits stand in for a random number, which keeps the result repeatable.
        """
        bits = np.array([params[name] for name in self._part.parameters], dtype=float).tobytes()
        uniform = zlib.crc32(bits) / 2**32
        return int(np.searchsorted(shares.cumsum()[:-1], uniform))


def read_emulated(options: Options) -> tuple[Dataset, Covariance, Prediction | None]:
    """The data set, covariance and prediction of EmulatedCovariance; None for an emulated model."""
    emulator = load_emulator(options.get("emulator"), options.get("path"))
    emulator.require_covariance()
    weight_names = mode_weight_names(options.get("weights_param"), emulator)
    model = options.get("model")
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
        # A theory has already run by the time that its result is looked up.
        compute = own.compute if own.theory else _WithinRanges(bands, own.compute)
        prediction = replace(own, compute=compute, lengths=lengths)
    covariance = EmulatedCovariance(bands, own_mean=model is None, weight_names=weight_names)
    return replace(dataset, checksum=checksum), covariance, prediction


@dataclass(frozen=True, eq=False)
class _WithinRanges:
    """Calls a model only within the trained ranges, outside which it may well fail."""

    bands: EmulatedBands
    compute: Callable[[Params], Any]

    def __call__(self, params: Params) -> Any:
        self.bands.unit_point(params)  # rejects a point outside them
        return self.compute(params)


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
    if cuts is None:
        cuts = {}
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
