"""Whether the simulations are sound: Gaussian, and alike from first to last."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from covlike_cobaya.core import Dataset
from covlike_cobaya.diagnostics.check.results import Outlier, SimulationTests
from covlike_cobaya.diagnostics.fitting.linear_fit import LinearFit
from covlike_cobaya.diagnostics.held_out import groups_of
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats import Gaussianity, check_gaussianity
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.gaussianity import LEAST_SIMS
from covlike_cobaya.stats.halves import Halves, compare_halves

#: To forgive a strong departure from Gaussianity, coverage must be known at least this well.
_LARGEST_ERROR = 0.035
#: Outlying simulations matter if they change a parameter's scatter by more than this share.
_OUTLIERS_EFFECT = 0.03
#: Tails as heavy as those with this p-value do occur among many sound runs.
_CHANCE = 1e-4


def why_untested(linear: LinearFit) -> str | None:
    """The note for a likelihood that has no simulations to test; None if it has."""
    if linear.n_sims is None:
        return "There is no n_sims, so the covariance is taken as exact and only Gaussian applies."
    untested = "so coverage is from theory only and Gaussianity is not tested."
    if linear.wrapped:
        return f"Corrected sees the wrapped likelihood's chi2 but not its simulations, {untested}"
    dataset = linear.likelihood.dataset
    if dataset.simulations is None:
        return f"The covariance comes without its simulations, {untested} Give simulations."
    if dataset.measurement.resampling == "bootstrap":
        return (
            "Bootstrap resamplings share their patches, and none can serve as independent "
            f"data, {untested}"
        )
    if len(_first_of_each_group(dataset)) < LEAST_SIMS:
        return f"There are fewer than {LEAST_SIMS} independent simulations, {untested}"
    return None


class SimulationFits:
    """A likelihood's independent simulations, and the parameters fitted to each.

    Attributes
    ----------
    firsts, rows
        The position of the first simulation of each group, and those simulations.
    n_averaged : float
        How many such simulations the data are the average of.
    columns, names
        The combinations of `LinearFit.constrained` that are judged, and what to call them.
    """

    def __init__(self, linear: LinearFit) -> None:
        self._linear = linear
        self._dataset = dataset = linear.likelihood.dataset
        self.firsts = _first_of_each_group(dataset)
        self.rows = np.asarray(dataset.simulations)
        if dataset.groups is not None:
            self.rows = self.rows[self.firsts]
        # A jackknife row stands for the patch that it lacks, and the data average all patches.
        patches = len(self.rows) if dataset.measurement.resampling == "jackknife" else 1
        self.n_averaged = max(patches / dataset.scale, 1)
        # The templates' amplitudes are fitted too, but the error bars that matter are the others'.
        fit = linear.best_fit
        sampled = linear.constrained[: len(fit.names)]
        self.columns = np.flatnonzero(sampled.any(axis=0)).tolist()
        self.names = [_name(sampled[:, i] / fit.sigma, fit.names) for i in self.columns]
        if not self.columns:
            self.columns = list(range(linear.n_constrained))
            self.names = ["a template"] * len(self.columns)

    def halves(self) -> Halves:
        """The second half of the simulations against the first."""
        return compare_halves(self.rows, self._fits(self.rows) if self.columns else None)

    def test(self, bins: Indices, covers: Callable[[float], bool]) -> SimulationTests:
        """Gaussianity, and whether a departure from it is harmless.

        ``covers(error)`` says whether coverage is right, and was measured to within that error.
        """
        found = self._gaussianity
        # A slight departure may be chance, and needs no precise measurement to be forgiven.
        surely_heavy = found.spread_p_value is not None and found.spread_p_value < _CHANCE
        is_slight = len(found.skewed_bins) < 2 and not surely_heavy
        harmless = (
            not found.passed
            and covers(1.0 if is_slight else _LARGEST_ERROR)
            and not self._outliers_matter(found)
        )
        return SimulationTests(
            passed=found.passed,
            bins_are_compressed=self._dataset.compression is not None,
            skewed_bins=bins[found.skewed_bins].tolist(),
            sparse_bins=bins[found.sparse_bins].tolist(),
            largest_skewness=float(np.abs(np.nan_to_num(found.skewness)).max()),
            skewness_limit=found.skewness_limit,
            outliers=self._named_outliers(found),
            chi2_spread=found.spread,
            chi2_spread_p_value=found.spread_p_value,
            heavy_tails=found.heavy_tails,
            chi2_spread_all_bins=found.spread_all_bins,
            n_averaged=self.n_averaged,
            coverage_is_sound=harmless,
            details=found,
        )

    @property
    def tail_width(self) -> float:
        """How much more widely than Gaussian ones their χ² scatter; 1 if they seem Gaussian."""
        found = self._gaussianity
        if found.passed or found.spread_all_bins is None:
            return 1.0
        return max(found.spread_all_bins, 1.0)

    @cached_property
    def _gaussianity(self) -> Gaussianity:
        return check_gaussianity(self.rows, self.n_averaged)

    def _fits(self, rows: Floats, matrix: Floats | None = None) -> Floats:
        return self._linear.fit_rows(rows, matrix)[:, self.columns]

    def _named_outliers(self, found: Gaussianity) -> list[Outlier]:
        stored = self._dataset.measurement.simulations
        assert stored is not None
        rows, sigmas = self.firsts[found.outliers].tolist(), found.outlier_sigma.tolist()
        return [Outlier(stored.name(row), row, s) for row, s in zip(rows, sigmas, strict=True)]

    def _outliers_matter(self, found: Gaussianity) -> bool:
        if not len(found.outliers):
            return False
        others = np.delete(self.rows, found.outliers, axis=0)
        try:
            without = self._fits(others, np.atleast_2d(np.cov(others, rowvar=False)))
        except InputError:  # too few simulations to tell
            return True
        ratio = self._fits(self.rows).std(axis=0) / without.std(axis=0)
        return bool(np.abs(np.log(ratio)).max() > math.log1p(_OUTLIERS_EFFECT))


def _first_of_each_group(dataset: Dataset) -> Indices:
    _, firsts = np.unique(groups_of(dataset), return_index=True)
    return firsts


def _name(direction: Floats, names: list[str]) -> str:
    name = names[int(np.abs(direction).argmax())]
    return name if np.count_nonzero(direction) == 1 else f"a combination with {name}"
