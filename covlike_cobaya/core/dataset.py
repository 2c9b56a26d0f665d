"""Which numbers are fitted: the data and simulations, cut, scaled and compressed."""

import copy
import json
import math
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from covlike_cobaya.core.fingerprint import bin_sigmas, digest_each
from covlike_cobaya.core.frozen import FrozenArrays, read_only
from covlike_cobaya.errors import InputError
from covlike_cobaya.inputs import Measurement, load_measurement, read_covariance, read_matrix
from covlike_cobaya.inputs.groups import read_groups
from covlike_cobaya.options import as_number
from covlike_cobaya.stats import CovarianceFactor, factorize
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.definiteness import Bins, check_semidefinite
from covlike_cobaya.stats.groups import group_numbers

Options = Mapping[str, Any]
#: The order of these is part of the checksum that stored chains hold.
_SOURCES = ("path", "data", "simulations", "covariance", "n_sims", "select")
#: So many simulations are summed at a time. Stored fingerprints depend on the order of that sum.
_CHUNK = 256


@dataclass(frozen=True, eq=False)
class Dataset(FrozenArrays):
    """The data and their sample covariance, in the space of the fit: after cuts and compression.

    Attributes
    ----------
    measurement : Measurement
        The same as read and cut, before compression.
    compression : array of shape (n_data, n_cut), or None
        The matrix that takes the cut vector to the fitted one.
    data : array of shape (n_data,)
        The vector that is fitted.
    covariance : array of shape (n_data, n_data), or None
        The sample covariance S, times ``scale``. None if an emulator gives the covariance.
    n_sims : int or None
        How many independent simulations S is worth.
    scale : float
        The option ``covariance_scale``.
    checksum : int
        Of the options that named the files, for a chain's record.
    own_simulations : array of shape (n_sims, n_data), or None
        Simulations that stand in for the measurement's.
    groups : array of shape (n_sims,), or None
        From the option ``groups``: the number of each simulation's group.
    """

    measurement: Measurement
    compression: Floats | None
    data: Floats
    covariance: Floats | None
    n_sims: int | None
    scale: float = 1.0
    checksum: int = 0
    own_simulations: Floats | None = None
    groups: Indices | None = None

    _frozen = ("compression", "data", "covariance", "own_simulations", "groups")

    @cached_property
    def simulations(self) -> Floats | None:
        """The rows that scatter as ``covariance`` says, of shape (n_rows, n_data), or None."""
        stored = self.measurement.simulations
        if self.own_simulations is not None or stored is None:
            return self.own_simulations
        return read_only(self.compress(stored.values()))

    @cached_property
    def mean_of_simulations(self) -> Floats | None:
        """The mean of `simulations`, found without holding them all in memory."""
        if self.own_simulations is not None:
            return self.own_simulations.mean(axis=0)
        stored = self.measurement.simulations
        if stored is None:
            return None
        starts = range(0, stored.n_sims, _CHUNK)
        sums = [stored.as_stored(start, start + _CHUNK).sum(axis=0) for start in starts]
        return self.compress(np.sum(sums, axis=0) / stored.n_sims)

    @cached_property
    def factor(self) -> CovarianceFactor:
        """The covariance, checked and factorised."""
        assert self.covariance is not None
        return factorize(self.covariance, bins=self.bins)

    @property
    def x(self) -> Floats | None:
        """The coordinate of each fitted bin; None if there is none, or after compression."""
        x = self.measurement.x
        return None if x is None or self.compression is not None else x[self.measurement.keep]

    @property
    def block_sizes(self) -> tuple[int, ...] | None:
        """How many fitted bins each block has, without empty blocks; None after compression."""
        if self.compression is not None:
            return None
        uncut_edges = np.cumsum([0, *self.measurement.block_sizes])
        sizes = np.diff(np.searchsorted(self.measurement.keep, uncut_edges))
        return tuple(sizes[sizes > 0].tolist())

    @property
    def bins(self) -> Bins:
        """What messages call the fitted bins: their indices in the uncut vector."""
        if self.compression is None:
            return self.measurement.keep
        return [f"{row} (compressed)" for row in range(len(self.data))]

    @property
    def compression_uses_simulations(self) -> bool:
        """Whether it leaves S diagonal, as principal components and MOPED do with their own."""
        if self.compression is None or self.covariance is None or self.n_sims is None:
            return False
        sigma = np.sqrt(self.covariance.diagonal())
        if len(sigma) == 1:
            return math.isclose(sigma[0], 1, rel_tol=1e-6)
        correlation = self.covariance / np.outer(sigma, sigma)
        return np.allclose(correlation, np.eye(len(sigma)), rtol=0, atol=1e-6)

    @property
    def warnings(self) -> tuple[str, ...]:
        """Doubts about the numbers, which do not stop a run."""
        if not self.compression_uses_simulations:
            return self.measurement.warnings
        circular = (
            "compression makes this covariance exactly diagonal, so it seems to be built from "
            "these same simulations. The error bars are then too small (Percival et al. 2022, "
            "App. C). Build it from other simulations, or from a model."
        )
        return (*self.measurement.warnings, circular)

    def compress(self, rows: Floats) -> Floats:
        """Bring cut vectors to the space of the fit, where they have n_data bins.

        Parameters
        ----------
        rows : array of shape (..., n_cut)
            Vectors after the cuts.
        """
        return rows if self.compression is None else rows @ self.compression.T

    def compress_covariance(self, matrix: Floats) -> Floats:
        """Bring covariances of the cut vector to the space of the fit.

        Parameters
        ----------
        matrix : array of shape (..., n_cut, n_cut)
            Covariances after the cuts.
        """
        return matrix if self.compression is None else self.compression @ self.compress(matrix)

    def fingerprint(self, covariance: Floats) -> dict[str, list[float]]:
        """The part of `Likelihood.fingerprint` that stands for the data set.

        Parameters
        ----------
        covariance : array of shape (n_data, n_data)
            The data set's own, or an emulator's in its place.
        """
        sigma, x = bin_sigmas(covariance), self.measurement.x
        in_units = {
            "data": self.data,
            "covariance": covariance,
            "simulations": self.mean_of_simulations,
        }
        # The logarithm and the cube root keep a few large entries from hiding all the others.
        without_units = {
            "variances": np.log(sigma),
            "select": self.measurement.keep + 1.0,
            "x": None if x is None else np.cbrt(np.nan_to_num(x)),
            "compression": self.compression,
        }
        return digest_each(in_units, sigma) | digest_each(without_units)

    def replace(
        self,
        *,
        data: ArrayLike | None = None,
        simulations: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> "Dataset":
        """A copy with other numbers, given in the space of the fit.

        Parameters
        ----------
        data : array of shape (n_data,), optional
            The new data vector.
        simulations : array of shape (n_sims, n_data), optional
            They give the new covariance as they are, with no scaling.
        groups : int or array of shape (n_sims,), optional
            The groups of these ``simulations``, as for `stats.calibrate`.
        """
        new = copy.copy(self)  # keeps what has been factorised
        if data is not None:
            vars(new)["data"] = read_only(self._checked(data, "data", ndim=1))
        if simulations is None:
            if groups is not None:
                raise InputError("groups belongs to the new simulations. Give those too.")
            return new
        if groups is None and self.groups is not None:
            raise InputError(
                "the old simulations stand in groups. Give groups for the new ones too: their "
                "labels, or groups=1 if they are independent."
            )
        rows = self._checked(simulations, "simulations", ndim=2)
        return replace(
            new,
            covariance=np.atleast_2d(np.cov(rows, rowvar=False)),
            n_sims=len(rows),
            own_simulations=rows,
            groups=None if groups is None else group_numbers(groups, len(rows)),
        )

    def _checked(self, values: ArrayLike, what: str, ndim: int) -> Floats:
        array, size = np.array(values, dtype=float), len(self.data)
        right_shape = array.ndim == ndim and array.shape[-1] == size
        if not right_shape or (ndim == 2 and len(array) < 2):
            wanted = f"({size},)" if ndim == 1 else f"(n_sims, {size}), with at least 2 rows"
            raise InputError(
                f"{what} has the shape {array.shape}, but needs {wanted}: the points that are "
                "left after cuts and compression."
            )
        if not np.isfinite(array).all():
            raise InputError(f"{what} holds NaN or infinity. Mend it.")
        return array


def read_dataset(options: Options, **overrides: Any) -> Dataset:
    """The data set that a block's options name. ``overrides`` go to `load_measurement`."""
    sources: dict[str, Any] = {name: options.get(name) for name in _SOURCES} | overrides
    scale = as_number(options.get("covariance_scale", 1), "covariance_scale", positive=True)
    resampling: dict[str, Any] = {name: options.get(name) for name in ("resampling", "n_patches")}
    measurement = load_measurement(**sources, **resampling, covariance_scale=scale)
    named = [sources, scale, [options.get("compression"), options.get("covariance_prior")]]
    checksum = zlib.crc32(json.dumps(named, default=str).encode())
    compression = _read_compression(options, len(measurement.data))
    # This one serves only to compress: its data are not yet in the space of the fit.
    cut = Dataset(
        measurement, compression, measurement.data, None, measurement.n_sims, scale, checksum
    )
    covariance = measurement.covariance
    if covariance is not None:
        covariance = _compressed(cut, covariance, "the covariance")
    groups = options.get("groups")
    if groups is not None:
        groups = read_groups(groups, measurement, options.get("path"))
    data = cut.compress(measurement.data).copy()  # so that nothing else can write to it
    return replace(cut, data=data, covariance=covariance, groups=groups)


def read_further_covariance(source: Any, what: str, dataset: Dataset, path: Any) -> Floats:
    """Another covariance of the same bins, in the space of the fit."""
    return _compressed(dataset, read_covariance(source, what, dataset.measurement, path), what)


def _compressed(dataset: Dataset, covariance: Floats, what: str) -> Floats:
    if dataset.compression is not None:  # which could hide its faults
        check_semidefinite(covariance, what, dataset.measurement.keep)
    return dataset.compress_covariance(covariance)


def _read_compression(options: Options, n_cut: int) -> Floats | None:
    if options.get("compression") is None:
        return None
    matrix = read_matrix(options["compression"], "compression", options.get("path"))
    if matrix.shape == (n_cut, 1):  # one weight a line: a single row
        matrix = matrix.T
    if matrix.shape[1] != n_cut or len(matrix) > n_cut:
        raise InputError(
            f"compression has the shape {matrix.shape}, but the data have {n_cut} points after "
            f"cuts. It needs {n_cut} columns, and one row for each of at most {n_cut} outputs."
        )
    return matrix
