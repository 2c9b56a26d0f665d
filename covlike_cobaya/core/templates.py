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
from covlike_cobaya.inputs import read_matrix
from covlike_cobaya.options import as_mapping, as_number
from covlike_cobaya.stats.arrays import Floats
from covlike_cobaya.stats.templates import prior_widths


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
    spec = as_mapping(options["templates"], "templates", ("vectors", "model", "sigma"))
    if ("vectors" in spec) == ("model" in spec):
        raise InputError("templates needs either vectors (fixed) or model (parameter-dependent).")
    sigma = spec.get("sigma")
    if isinstance(sigma, list | tuple | np.ndarray):
        sigma = [_width(value) for value in sigma]
    elif sigma is not None:
        sigma = _width(sigma)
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


def _compressed(cut: Floats, dataset: Dataset) -> Floats:
    result = dataset.compress(cut)
    if dataset.compression is not None:
        # If the compression removes a template, rounding must not leave a trace to be fitted.
        rounding = 1e-13 * (np.abs(cut) @ np.abs(dataset.compression.T))
        result[np.abs(result) < rounding] = 0
    return result


def _width(value: Any) -> float:
    return as_number(value, "templates.sigma", positive=True, finite=False)
