"""A trained emulator."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from covlike_cobaya.emulator import storage
from covlike_cobaya.emulator.covariance import CovarianceModel
from covlike_cobaya.emulator.density import GaussianMixture
from covlike_cobaya.emulator.design import Box
from covlike_cobaya.emulator.surface import PARTS, Surface, covariance_parts_at
from covlike_cobaya.emulator.training_set import TrainingSet
from covlike_cobaya.errors import InputError, listing
from covlike_cobaya.files import refuse_to_overwrite
from covlike_cobaya.inputs import read_vector, resolve_path
from covlike_cobaya.options import as_choice, as_number
from covlike_cobaya.stats.arrays import Floats, Indices


@dataclass(frozen=True, eq=False)
class Moments:
    """What `Emulator.predict` returns, for the trained bins.

    Attributes
    ----------
    mean
        Of shape (n_data,).
    covariance
        (n_data, n_data): the data's covariance, without the emulator's own error. None from an
        emulator of the mean alone.
    mean_error
        (n_data, n_data): the covariance of the emulator's error in ``mean``.
    """

    mean: Floats
    covariance: Floats | None
    mean_error: Floats


@dataclass(frozen=True, eq=False, repr=False)
class Emulator:
    """The mean and covariance as functions of the parameters. Made by `train` or `load`.

    Attributes
    ----------
    box
        The parameters' names and ranges.
    design
        The simulated points, of shape (n_points, n_params).
    bands, n_uncut
        The trained bins, as indices among the ``n_uncut`` bins of the simulations.
    model
        The covariance model. It holds the pooled covariance, which all parts are relative to.
    surfaces
        The mean, ln D and φ as functions of the parameters.
    deviates
        For ln D and φ: standard normal deviates of the weights, of shape (n_draws, n_modes).
    runs
        The training set, as far as `validate` needs it.
    record
        How it was trained, and what the checks found.
    """

    box: Box
    design: Floats
    bands: Indices
    n_uncut: int
    model: CovarianceModel
    surfaces: Mapping[str, Surface]
    deviates: Mapping[str, Floats]
    runs: TrainingSet
    record: Mapping[str, Any]

    @classmethod
    def load(cls, file: str | os.PathLike[str]) -> "Emulator":
        """Open a file written by `save` or ``covlike train``, in this release or an earlier one.

        Parameters
        ----------
        file
            The ``.npz`` file. A damaged one raises `InputError`.
        """
        return cls(**storage.read_emulator_fields(resolve_path(file)))

    def save(self, file: str | os.PathLike[str], force: bool = False) -> None:
        """Write one .npz file, whole or not at all.

        Parameters
        ----------
        file
            Its name.
        force
            Whether to replace an existing file.
        """
        target = resolve_path(file)
        refuse_to_overwrite([target], force)
        storage.write_emulator(target, self)

    @property
    def parameters(self) -> dict[str, list[float]]:
        """Each parameter's trained range."""
        return dict(zip(self.box.names, self.box.ranges.tolist(), strict=True))

    @property
    def mean_only(self) -> bool:
        """Whether it was trained with ``covariance_model: none``, and so has no covariance."""
        return self.model.name == "none"

    @property
    def n_modes(self) -> dict[str, int]:
        """The number of modes of the mean, the variance (ln D) and the correlation (φ)."""
        counts = {part: self.surfaces[part].n_modes for part in PARTS}
        if self.mean_only:
            # Its variance modes describe the mocks' noise, which is not an emulated covariance.
            counts.update(variance=0, correlation=0)
        return counts

    @property
    def converged(self) -> bool | None:
        """Whether every chain over the hyperparameters converged. None if no chain was run."""
        chains = self.record["chains"]
        if not chains:
            return None
        return all(chain["converged"] for chain in chains)

    @property
    def warnings(self) -> tuple[str, ...]:
        """The doubts that training raised, such as a failed convergence check."""
        return tuple(self.record["warnings"])

    def rho(self, part: str) -> Floats:
        """How smooth each mode is in each parameter: the stored draws of ρ (Eq. 6).

        Parameters
        ----------
        part
            ``mean``, ``variance`` or ``correlation``.

        Returns
        -------
        array of shape (n_draws, n_modes, n_params)
            Near 1 for a nearly linear response; near 0 for a rough one, which needs more points.
        """
        surface = self.surfaces[as_choice(part, "part", PARTS)]
        return np.exp(-surface.processes.hyper.decay)

    def predict(self, /, **params: float) -> Moments:
        """The mean, the covariance and the mean's error at one point.

        Parameters
        ----------
        **params
            Every parameter by name, within its trained range.
        """
        point = self._point(params)
        fault = self.box.outside(point)
        if fault:
            raise InputError(f"{fault} that the emulator was trained on.")
        unit_point = self.box.to_unit(point)
        mean, mean_error = self.mean_and_error(unit_point)
        assert mean_error is not None
        if self.mean_only:
            return Moments(mean, None, mean_error)
        log_d, phi = covariance_parts_at(self.surfaces, unit_point[None])
        return Moments(mean, self.model.matrix(log_d[0], phi[0]), mean_error)

    def mean_and_error(self, point: Floats, error: bool = True) -> tuple[Floats, Floats | None]:
        """The mean alone, as quickly as possible and with no check of the point.

        Parameters
        ----------
        point
            Of shape (n_params,), with each trained range mapped to (0, 1).
        error
            Whether the error is wanted.

        Returns
        -------
        tuple
            `Moments`' ``mean``, and its ``mean_error`` or None.
        """
        surface = self.surfaces["mean"]
        center, modes, truncation = self._mean_in_data_units
        if not error:
            weights_by_draw, _ = surface.processes.predict(point)
            weights = weights_by_draw.sum(axis=0) / len(weights_by_draw)
            return center + weights @ modes, None
        weights, variances = surface.weights(point)
        return center + weights @ modes, (modes.T * variances) @ modes + truncation

    @cached_property
    def _mean_in_data_units(self) -> tuple[Floats, Floats, Floats]:
        """The mean's centre, its modes, and the covariance of its truncation error."""
        surface, color = self.surfaces["mean"], self.model.color
        factor = color(np.eye(len(self.bands))).T
        return color(surface.center), color(surface.modes), surface.truncation * factor @ factor.T

    def log_likelihood(self, data: ArrayLike, /, **params: float) -> float:
        """The normalised ln L of an observation, with the emulator's error.

        Parameters
        ----------
        data
            Of the simulations' length, or cut to the trained bins.
        **params
            Every parameter by name.

        Returns
        -------
        float
            −inf outside the trained ranges.
        """
        vector = read_vector(data, "data")
        point = self._point(params)
        n_data = len(self.bands)
        density = self.density(vector[self.positions(len(vector))], np.arange(n_data))
        if self.box.outside(point):
            return -math.inf
        return density(self.box.to_unit(point)).log_like - n_data / 2 * math.log(2 * math.pi)

    def positions(self, length: int) -> Indices:
        """Where the trained bins stand in a data vector.

        Parameters
        ----------
        length
            The vector's length. It may be uncut, or already cut to those bins.

        Returns
        -------
        array of shape (n_data,)
        """
        if length == len(self.bands):
            return np.arange(length)
        if length == self.n_uncut:
            return self.bands
        cut = f", cut to {len(self.bands)}" if len(self.bands) < self.n_uncut else ""
        raise InputError(
            f"data has {length} points, but the emulator was trained on {self.n_uncut} bands{cut}. "
            "Give data of the simulations' length, or of the trained bands alone; cut it further "
            "with select."
        )

    def density(self, data: Floats, rows: Indices) -> GaussianMixture:
        """The likelihood of one observation, prepared for many calls.

        Parameters
        ----------
        data
            The observation, cut to ``rows``.
        rows
            Positions among the trained bins.

        Returns
        -------
        GaussianMixture
            Call it with a point of the unit cube.
        """
        self.require_covariance()
        return GaussianMixture(self.model, self.surfaces, self.deviates, data, rows)

    def require_covariance(self) -> None:
        """Raise an `InputError` with the remedy if this emulates the mean alone."""
        if self.mean_only:
            raise InputError(
                "this emulator was trained with covariance_model: none, so it has no covariance. "
                "Give it as model: {emulator: FILE} to a class that takes simulations, such as "
                "MatchingPrior; or train it with covariance_model: diagonal or cholesky."
            )

    def __repr__(self) -> str:
        return (
            f"<Emulator of {len(self.bands)} bands in {listing(self.box.names)}: "
            f"{len(self.design)} design points, {self.model.name}, modes {self.n_modes}>"
        )

    def _point(self, params: Mapping[str, Any]) -> Floats:
        """The parameters' values, in the order of the design's columns."""
        if set(params) != set(self.box.names):
            raise InputError(
                f"the emulator takes the parameters {listing(self.box.names, 30)}, by name; got "
                f"{listing(params, 30) or 'none'}."
            )
        return np.array([as_number(params[name], name, finite=False) for name in self.box.names])
