"""The option ``templates``: terms that the model may add in any amount, to be integrated out."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from covlike_cobaya.core.dataset import Dataset, Options
from covlike_cobaya.core.frozen import FrozenArrays
from covlike_cobaya.core.prediction import Prediction, read_prediction
from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import Measurement, read_matrix
from covlike_cobaya.options import as_mapping, as_number
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.templates import prior_widths

#: The ways to give the templates.
_KINDS = ("vectors", "model", "powers")


@dataclass(frozen=True, eq=False)
class Templates(FrozenArrays):
    """Linear nuisance terms, and the priors on their amplitudes.

    Attributes
    ----------
    vectors : array of shape (n_templates, n_data), or None
        Fixed templates, in the space of the fit.
    model : Prediction or None
        In their place, a model of templates that depend on parameters.
    sigma : list of float, float or None
        The priors' widths: one each, one for all, or None. None and inf are flat priors.
    count : int or None
        How many templates there are; None if only a call of ``model`` can tell.
    """

    vectors: Floats | None
    model: Prediction | None
    sigma: list[float] | float | None
    count: int | None

    _frozen = ("vectors",)

    @property
    def n_flat(self) -> int | None:
        """How many have flat priors; None if that waits for ``count``."""
        if self.count is None:
            all_flat = self.sigma in (None, math.inf)
            return None if all_flat else 0
        return int(np.isinf(self.widths(self.count)).sum())

    def widths(self, count: int) -> Floats:
        """The width of each prior, with inf for a flat one.

        Parameters
        ----------
        count : int
            The number of templates.
        """
        return prior_widths(self.sigma, count)


def read_templates(options: Options, dataset: Dataset) -> Templates | None:
    """The templates of a block of options, if it has any."""
    if options.get("templates") is None:
        return None
    spec = as_mapping(options["templates"], "templates", (*_KINDS, "sigma"))
    if sum(kind in spec for kind in _KINDS) != 1:
        raise InputError(
            "templates needs either vectors (fixed), model (parameter-dependent) or powers (of x). "
            "Give just one of them."
        )
    sigma = spec.get("sigma")
    if isinstance(sigma, list | tuple | np.ndarray):
        sigma = [_width(value) for value in sigma]
    elif sigma is not None:
        sigma = _width(sigma)
    if "powers" in spec:
        vectors = _compressed(_powers_of_x(spec["powers"], dataset.measurement), dataset)
        return Templates(vectors, None, sigma, len(vectors))
    if "vectors" in spec:
        vectors = _read_vectors(spec["vectors"], options.get("path"), dataset)
        return Templates(vectors, None, sigma, len(vectors))
    model = read_prediction(
        spec["model"], options, dataset.measurement, what="templates.model", rows=True
    )
    if model.constant:  # it need be called only once, unless it gives derived parameters too
        fixed = model({})
        if not fixed.derived:
            return Templates(_compressed(fixed.mean, dataset), None, sigma, len(fixed.mean))
    count = len(sigma) if isinstance(sigma, list) else None
    return Templates(None, model, sigma, count)


def _read_vectors(source: Any, path: Any, dataset: Dataset) -> Floats:
    vectors = read_matrix(source, "templates.vectors", path, finite=False)
    n_uncut, keep = dataset.measurement.n_uncut, dataset.measurement.keep
    # A lone column, or columns picked by name or position, can only be templates themselves.
    by_column = isinstance(source, Mapping) and "columns" in source
    if (by_column or vectors.shape[1] == 1) and vectors.shape[1] not in (n_uncut, len(keep)):
        vectors = vectors.T
    if vectors.shape[1] not in (n_uncut, len(keep)):
        raise InputError(
            f"templates.vectors has the shape {vectors.shape}, but the data have {n_uncut} "
            f"points ({len(keep)} after cuts). Give one row a template, of either length."
        )
    return _compressed(vectors[:, keep] if vectors.shape[1] == n_uncut else vectors, dataset)


def _powers_of_x(option: Any, measurement: Measurement) -> Floats:
    """For each block that the cuts leave, and for each power, a template that is zero elsewhere."""
    listed = option if isinstance(option, list | tuple | np.ndarray) else [option]
    powers = np.array([as_number(power, "templates.powers") for power in listed])
    if not len(powers) or len(set(powers)) < len(powers):
        raise InputError(
            f"templates.powers is {powers.tolist()}. List each power once, as in [-1, 0, 1]."
        )
    keep, sizes = measurement.keep, measurement.block_sizes
    if measurement.x is None or np.isnan(measurement.x[keep]).any():
        raise InputError(
            "templates.powers needs the coordinate x of every bin. Name its column in data, as in "
            "{file: pk.txt, columns: [1, 2], x: 0}."
        )
    x, blocks = measurement.x[keep], np.repeat(np.arange(len(sizes)), sizes)[keep]
    with np.errstate(all="ignore"):
        values = x ** powers[:, None]
    if not np.isfinite(values).all():
        power, bin_number = np.argwhere(~np.isfinite(values))[0]
        raise InputError(
            f"templates.powers: bin {keep[bin_number]} has x = {x[bin_number]:g}, which cannot be "
            f"raised to the power {powers[power]:g}. Cut that bin (select), or remove that power."
        )
    in_each_block = [blocks == block for block in np.unique(blocks)]
    if any(len(set(x[in_block])) < in_block.sum() for in_block in in_each_block):
        raise InputError(
            "templates.powers gives each block its own templates, but one block of data has the "
            "same x twice, as if it held several multipoles. Give each its own entry under "
            "columns, or its own source in a list. Or give the templates as vectors."
        )
    return np.vstack([values * in_block for in_block in in_each_block])


def _compressed(cut: Floats, dataset: Dataset) -> Floats:
    result = dataset.compress(cut)
    if dataset.compression is not None:
        # If the compression removes a template, rounding must not leave a trace to be fitted.
        rounding = 1e-13 * (np.abs(cut) @ np.abs(dataset.compression.T))
        result[np.abs(result) < rounding] = 0
    return result


def _width(value: Any) -> float:
    return as_number(value, "templates.sigma", positive=True, finite=False)
