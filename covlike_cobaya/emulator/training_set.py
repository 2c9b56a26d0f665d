"""What is known from the simulations at each design point."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from covlike_cobaya.emulator.seeds import find_pairing, helmert_contrasts, seed_weights
from covlike_cobaya.stats.arrays import Floats

#: An emulator keeps its mocks, for `validate`. It drops the later seeds if they would make over
#: `_MOST_NUMBERS_KEPT` numbers in all, but always keeps `_FEWEST_SEEDS_KEPT`.
_MOST_NUMBERS_KEPT = 1_000_000
_FEWEST_SEEDS_KEPT = 20


@dataclass(frozen=True, eq=False)
class TrainingSet:
    """The mean and covariance at each design point (Eq. C2), and the mocks if they were given."""

    #: (n_points, n_data).
    means: Floats
    #: Sample variances (n_points, n_data), or sample covariances (n_points, n_data, n_data).
    covariances: Floats
    #: (n_points,): the number of mocks behind those moments. It is infinite if they are exact.
    n_sims: Floats
    #: (n_points, n_points): how strongly the mocks of two points are correlated, if they have the
    #: same index. It is the identity unless the points share their random seeds.
    pairing: Floats
    #: The mocks: one (n_sims, n_data) table for each point. Empty if only moments were given.
    simulations: tuple[Floats, ...] = ()
    #: (n_fiducial, n_data): mocks at one cosmology, whose scatter stands for that of every point.
    fiducial: Floats = field(default_factory=lambda: np.empty((0, 0)))

    @classmethod
    def from_simulations(cls, simulations: Sequence[Floats], diagonal: bool) -> "TrainingSet":
        """From one (n_sims, n_data) table for each point. ``diagonal`` keeps only variances."""
        contrasts = [helmert_contrasts(table) for table in simulations]
        return cls(
            means=np.array([table.mean(axis=0) for table in simulations]),
            covariances=np.array([_sample_covariance(rows, diagonal) for rows in contrasts]),
            n_sims=np.array([len(table) for table in simulations], dtype=float),
            pairing=find_pairing(contrasts),
            simulations=tuple(simulations),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Unpickle. Release 0.2 had another name for `simulations`; see `old_pickles`."""
        if "tables" in state:
            state["simulations"] = state.pop("tables")
        vars(self).update(state)

    @property
    def n_points(self) -> int:
        return self.means.shape[0]

    @property
    def n_data(self) -> int:
        return self.means.shape[1]

    @property
    def n_points_with_several_mocks(self) -> int:
        """Only these points can say anything about the covariance."""
        return int(np.count_nonzero(self.n_sims > 1))

    @property
    def exact(self) -> bool:
        """Whether the moments are free of sampling noise."""
        return bool(np.isinf(self.n_sims).all())

    @property
    def has_matrices(self) -> bool:
        """Whether `covariances` holds whole matrices, and not only variances."""
        return self.covariances.ndim == 3

    @property
    def has_fiducial(self) -> bool:
        return self.fiducial.size > 0

    @property
    def has_all_simulations(self) -> bool:
        """Whether `simulations` holds every mock that went into the moments."""
        return [len(table) for table in self.simulations] == self.n_sims.tolist()

    @property
    def variances(self) -> Floats:
        """(n_points, n_data)."""
        if self.has_matrices:
            return self.covariances.diagonal(axis1=1, axis2=2)
        return self.covariances

    @cached_property
    def contrasts(self) -> list[Floats]:
        """The `helmert_contrasts` of each point's mocks."""
        return [helmert_contrasts(table) for table in self.simulations]

    def noise_correlation(self, order: int) -> Floats:
        """The correlation between points of the noise in means (order 1) or covariances (order 2).

        If Gaussian mocks are correlated by r, their means are correlated by r and their sample
        covariances by r². Two points share only as many seeds as the one with fewer mocks has.
        """
        if self.exact:
            return np.eye(len(self.n_sims))
        fewer = np.minimum.outer(self.n_sims, self.n_sims)
        more = np.maximum.outer(self.n_sims, self.n_sims)
        return self.pairing**order * np.sqrt(fewer / more)

    def effective_n_sims(self) -> float:
        """How many independent mocks would give as good a pooled covariance."""
        if self.has_fiducial:
            return len(self.fiducial)
        n_contrasts = (self.n_sims - 1).astype(int).tolist()
        weights_by_point = seed_weights(n_contrasts, self.pairing)
        return float(sum(weights.sum() for weights in weights_by_point)) + 1

    def shortened(self) -> "TrainingSet":
        """The same moments, with only as many of the first mocks as an emulator keeps."""
        n_seeds = max((len(table) for table in self.simulations), default=0)
        while n_seeds > _FEWEST_SEEDS_KEPT:
            n_numbers = np.minimum(self.n_sims, n_seeds).sum() * self.n_data
            if n_numbers <= _MOST_NUMBERS_KEPT:
                break
            n_seeds = max(_FEWEST_SEEDS_KEPT, n_seeds * 9 // 10)
        n_fiducial = max(4 * self.n_data, _MOST_NUMBERS_KEPT // self.n_data)
        # A slice would keep the whole table in memory, so we copy it.
        return replace(
            self,
            simulations=tuple(table[:n_seeds].copy() for table in self.simulations),
            fiducial=self.fiducial[:n_fiducial].copy(),
        )


def _sample_covariance(contrasts: Floats, diagonal: bool) -> Floats:
    """From one point's contrasts. A single mock has none, and gets zeros."""
    squares = (contrasts * contrasts).sum(axis=0) if diagonal else contrasts.T @ contrasts
    return squares / max(len(contrasts), 1)
