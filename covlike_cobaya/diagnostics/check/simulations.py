"""What the simulations say: coverage when some are held out, and whether they are sound."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from covlike_cobaya.core import CovarianceWithPrior, Dataset
from covlike_cobaya.diagnostics.check.results import MeasuredCoverage, Outlier, SimulationTests
from covlike_cobaya.diagnostics.fitting import BestFit
from covlike_cobaya.errors import InputError
from covlike_cobaya.stats import Gaussianity, HeldOutCoverage, check_gaussianity, held_out_coverage
from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.gaussianity import Halves, compare_halves
from covlike_cobaya.stats.groups import group_numbers
from covlike_cobaya.stats.linear import Noise

#: A departure from Gaussianity is harmless if coverage at the level asked for, and at this one,
_SECOND_LEVEL = 0.9545
#: is within this of theory or within its errors, and those are at most this large,
_SOUND_WITHIN, _LARGEST_ERROR = 0.016, 0.035
#: and if the outlying simulations change no parameter's scatter by more than this share.
_OUTLIERS_EFFECT = 0.03
#: Tails as heavy as those with this p-value do occur among many sound runs.
_CHANCE = 1e-4


@dataclass(frozen=True)
class Settings:
    """The arguments of `check_run`."""

    level: float
    measure_at: int | None
    n_splits: int | None
    seed: int


@dataclass(frozen=True)
class Trials:
    """Fits to held-out simulations: their coverage at any level, and the parameters' names."""

    measure: Callable[[float], HeldOutCoverage]
    names: list[str]

    def summary(self, form: str, level: float) -> MeasuredCoverage | None:
        """One form's figures. The worst parameter is the furthest off; too wide counts a third."""
        if form not in (found := self.measure(level)).coverage:
            return None
        each, errors = found.by_parameter[form], found.error_by_parameter[form]
        i = int(np.maximum(level - each, (each - level) / 3).argmax())
        mean = found.coverage[form], found.error[form], found.expected[form]
        return MeasuredCoverage(*mean, self.names[i], float(each[i]), float(errors[i]))

    def are_sound(self, form: str, level: float, largest_error: float) -> bool:
        """Whether each parameter covers as it would with Gaussian simulations."""
        if form not in (found := self.measure(level)).coverage:
            return False
        # The measured error is too small if a few simulations all happen to be covered.
        least = math.sqrt(level * (1 - level) / (found.n_sims + found.n_held_out))
        each, errors = found.by_parameter[form], found.error_by_parameter[form].clip(min=least)
        gaps = np.abs(each - (found.expected[form] or level))
        return bool(((gaps < _SOUND_WITHIN + 2 * errors) & (errors < largest_error)).all())


class Pool:
    """The simulations of the likelihood ``name``, and the linear fit that its data constrain."""

    def __init__(self, fit: BestFit, name: str, combinations: Floats, settings: Settings) -> None:
        self.term, self.settings = fit.terms[name], settings
        self.dataset = dataset = self.term.likelihood.dataset
        #: The first simulation of each group. Those are independent, as the tests below assume.
        self.firsts = first_of_each_group(dataset)
        self.rows = np.asarray(dataset.simulations)
        if dataset.groups is not None:
            self.rows = self.rows[self.firsts]
        # A jackknife row stands for the patch that it lacks, and the data average all patches.
        patches = len(self.rows) if dataset.measurement.resampling == "jackknife" else 1
        self.n_averaged = max(patches / dataset.scale, 1)
        self.jacobian = fit.tangent.jacobians[name] @ combinations
        # The templates' amplitudes are fitted too, but the error bars that matter are the others'.
        sampled = combinations[: len(fit.names)]
        self.columns = np.flatnonzero(sampled.any(axis=0)).tolist()
        self.names = [_name(sampled[:, i] / fit.sigma, fit.names) for i in self.columns]
        if not self.columns:
            self.columns = list(range(combinations.shape[1]))
            self.names = ["a template"] * len(self.columns)

    def trials(self, n_params: int, region_dim: int, known: bool) -> Trials:
        """Every form's coverage, with some simulations for the covariance and others as data."""
        part = self.term.likelihood.covariance
        prior = (part.mean, part.dof) if isinstance(part, CovarianceWithPrior) else (None, None)

        @cache
        def measure(level: float) -> HeldOutCoverage:
            return held_out_coverage(
                np.asarray(self.dataset.simulations),
                self.jacobian,
                n_sims=self.settings.measure_at,
                n_params=n_params,
                region_dim=region_dim,
                level=level,
                parameters=self.columns,
                known_covariance=self.term.known if known else None,
                prior_covariance=prior[0],
                prior_dof=prior[1],
                n_splits=self.settings.n_splits,
                seed=self.settings.seed,
                n_averaged=self.n_averaged,
                groups=self.dataset.groups,
            )

        return Trials(measure, self.names)

    def fits(self, noise: Noise) -> Floats:
        """The parameters fitted to each simulation, of shape (n_sims, len(columns))."""
        roots = 1 / np.sqrt(1 + noise.known)[:, None]
        slopes, rows = roots * noise.whiten(self.jacobian), roots * noise.whiten(self.rows.T)
        lengths = np.linalg.norm(slopes, axis=0)
        return (np.linalg.lstsq(slopes / lengths, rows, rcond=None)[0].T / lengths)[:, self.columns]

    def halves(self) -> Halves:
        """The second half of the simulations against the first."""
        return compare_halves(self.rows, self.fits(self.term.noise) if self.columns else None)

    def test(self, bins: Indices, trials: Trials | None, form: str) -> SimulationTests:
        """Gaussianity, and whether any departure shows in the coverage of ``form``."""
        found = check_gaussianity(self.rows, self.n_averaged)
        # A slight departure may be chance, and needs no precise measurement to be forgiven.
        slight = len(found.skewed_bins) < 2 and not (
            found.spread_p_value is not None and found.spread_p_value < _CHANCE
        )
        limit, levels = 1 if slight else _LARGEST_ERROR, (self.settings.level, _SECOND_LEVEL)
        sound = (
            not found.passed
            and trials is not None
            and not self._outliers_matter(found)
            and all(trials.are_sound(form, level, limit) for level in levels)
        )
        stored = self.dataset.measurement.simulations
        assert stored is not None
        far = zip(self.firsts[found.outliers].tolist(), found.outlier_sigma.tolist(), strict=True)
        return SimulationTests(
            passed=found.passed,
            bins_are_compressed=self.dataset.compression is not None,
            skewed_bins=bins[found.skewed_bins].tolist(),
            sparse_bins=bins[found.sparse_bins].tolist(),
            largest_skewness=float(np.abs(np.nan_to_num(found.skewness)).max()),
            skewness_limit=found.skewness_limit,
            outliers=[Outlier(stored.name(row), row, sigma) for row, sigma in far],
            chi2_spread=found.spread,
            chi2_spread_p_value=found.spread_p_value,
            heavy_tails=found.heavy_tails,
            chi2_spread_all_bins=found.spread_all_bins,
            n_averaged=self.n_averaged,
            coverage_is_sound=sound,
            details=found,
        )

    def _outliers_matter(self, found: Gaussianity) -> bool:
        if not len(found.outliers):
            return False
        others = np.delete(self.rows, found.outliers, axis=0)
        try:
            without = Noise(np.atleast_2d(np.cov(others, rowvar=False)))
        except InputError:  # too few simulations to tell
            return True
        scatter = np.delete(self.fits(without), found.outliers, axis=0).std(axis=0)
        ratio = self.fits(self.term.noise).std(axis=0) / scatter
        return bool(np.abs(np.log(ratio)).max() > math.log1p(_OUTLIERS_EFFECT))


def first_of_each_group(dataset: Dataset) -> Indices:
    """Rows of ``dataset.simulations``: all of them if there are no groups."""
    numbers = group_numbers(dataset.groups, len(np.asarray(dataset.simulations)))
    return np.unique(numbers, return_index=True)[1]


def _name(direction: Floats, names: list[str]) -> str:
    name = names[int(np.abs(direction).argmax())]
    return name if np.count_nonzero(direction) == 1 else f"a combination with {name}"
