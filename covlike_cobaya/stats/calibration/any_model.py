"""The covariance for any model: a smooth candidate, with its broad modes measured.

docs/reference/calibration.md gives the steps. Everything here is in units of each bin's scatter.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from covlike_cobaya.stats.arrays import Floats, Indices
from covlike_cobaya.stats.calibration.candidates import Candidate, Estimates, list_candidates
from covlike_cobaya.stats.calibration.modes import Modes
from covlike_cobaya.stats.calibration.targets import ShrinkageTarget, TrainingRows
from covlike_cobaya.stats.groups import count_groups, deal_folds

#: Folds for choosing among the candidates. The winner is measured on more, as weights from four
#: fifths of the simulations are worse than the final ones, and would overstate the error bars.
#: That matters less where the weights come mostly from a target, so fewer folds do there.
_CHOOSING_FOLDS, _FOLDS_FOR_A_TARGET, _MEASURING_FOLDS = 5, 10, 40
#: The overall scale is measured on at most this many evenly spaced bins.
_PROBE_BINS = 200


@dataclass(frozen=True, eq=False)
class CentredSimulations:
    """The simulations' deviations from their mean, (n_sims, n_data), and the group of each."""

    deviations: Floats
    groups: Indices

    @cached_property
    def n_groups(self) -> int:
        return count_groups(self.groups)

    def n_others(self, fold: Indices) -> int:
        """How many groups are left without this fold."""
        return self.n_groups - count_groups(self.groups[fold])

    def without(self, fold: Indices) -> TrainingRows:
        """The other simulations, about their own mean."""
        rest = np.delete(self.deviations, fold, axis=0)
        return TrainingRows(rest - rest.mean(axis=0))

    def allowance(self, lost: float) -> float:
        """The factor on a mean square that has lost so many degrees of freedom."""
        return self.n_groups / (self.n_groups - lost)

    def sample_covariance(self) -> Floats:
        return self.deviations.T @ self.deviations / (len(self.deviations) - 1)

    def scatter(self, shifts: Floats) -> Floats:
        """V of one best fit for each simulation. Losing 3, not 1, allows for V's own noise."""
        return shifts.T @ shifts / len(shifts) * self.allowance(3)


@dataclass(frozen=True, eq=False)
class ModeFit:
    """Least-squares fits of some shapes, with the weights of one smooth covariance C."""

    smooth: Estimates
    #: B: (n_data, n_modes).
    shapes: Floats
    #: The QR factors of B, once it is whitened by C.
    axes: Floats
    triangle: Floats

    @classmethod
    def of(cls, smooth: Estimates, shapes: Floats) -> "ModeFit":
        return cls(smooth, shapes, *np.linalg.qr(smooth.whiten(shapes)))

    def split(self, columns: Floats) -> tuple[Floats, Floats]:
        """The amplitudes of the shapes in each column, and what the fit leaves, whitened."""
        white = self.smooth.whiten(columns)
        along = self.axes.T @ white
        return np.linalg.solve(self.triangle, along), white - self.axes @ along


@dataclass(frozen=True, eq=False)
class BroadCovariance:
    """``scale`` × C, but with the covariance ``of_modes`` for the amplitudes of the broad modes."""

    fit: ModeFit
    scale: float
    of_modes: Floats

    def whiten(self, columns: Floats) -> Floats:
        """Columns (n_data, k) as (n_data + n_modes, k), whose squares add up to each one's χ²."""
        amplitudes, left = self.fit.split(columns)
        white_amplitudes = np.linalg.solve(np.linalg.cholesky(self.of_modes), amplitudes)
        return np.vstack([left / np.sqrt(self.scale), white_amplitudes])

    def solve(self, columns: Floats) -> Floats:
        """The inverse of the matrix, times these columns."""
        amplitudes, left = self.fit.split(columns)
        pulls = np.linalg.solve(self.fit.triangle.T, np.linalg.solve(self.of_modes, amplitudes))
        return self.fit.smooth.weigh(left / self.scale + self.fit.axes @ pulls)

    def matrix(self) -> Floats:
        """The covariance in full."""
        shapes, triangle = self.fit.shapes, self.fit.triangle
        predicted = self.scale * np.linalg.inv(triangle.T @ triangle)
        matrix = self.fit.smooth.matrix()
        matrix *= self.scale
        matrix += shapes @ (self.of_modes - predicted) @ shapes.T
        return matrix


@dataclass(frozen=True, eq=False)
class AnyModel:
    """The calibrated covariance, and the means to make it again without each fold."""

    covariance: BroadCovariance
    mocks: CentredSimulations
    modes: Modes
    candidate: Candidate
    folds: Sequence[Indices]
    #: For each fold: the modes' covariance, from the other folds.
    of_modes_without: Sequence[Floats]
    #: Each simulation's χ² about the mean, under the covariance made without its fold.
    held_out_chi2: Floats

    def without_each_fold(self) -> Iterator[tuple[Indices, BroadCovariance]]:
        """Each fold, with the covariance from the other simulations."""
        shapes, scale = self.covariance.fit.shapes, self.covariance.scale
        for fold, of_modes in zip(self.folds, self.of_modes_without, strict=True):
            smooth = _fit_candidate(self.mocks.without(fold), self.candidate, self.modes)
            yield fold, BroadCovariance(ModeFit.of(smooth, shapes), scale, of_modes)


def for_any_model(
    mocks: CentredSimulations,
    modes: Modes,
    targets: Sequence[ShrinkageTarget],
    rng: np.random.Generator,
) -> AnyModel:
    """Choose the best candidate that these targets give, and measure what it misses."""
    folds = deal_folds(mocks.groups, _CHOOSING_FOLDS, rng)
    candidates = list_candidates(targets, mocks.n_others(folds[0]), mocks.deviations.shape[1])
    chosen = _choose(mocks, modes, candidates, folds)
    n_folds = _FOLDS_FOR_A_TARGET if chosen.mostly_target else _MEASURING_FOLDS
    return _measure(mocks, modes, chosen, deal_folds(mocks.groups, n_folds, rng))


def _choose(
    mocks: CentredSimulations,
    modes: Modes,
    candidates: Sequence[Candidate],
    folds: Sequence[Indices],
) -> Candidate:
    """The candidate under which held-out simulations are likeliest, their broadest modes aside."""
    shapes = modes.broadest
    (n_data, n_shapes), n_sims = shapes.shape, len(mocks.deviations)
    by_target: dict[object, list[int]] = {}
    for number, candidate in enumerate(candidates):
        by_target.setdefault(candidate.target, []).append(number)
    chi2, logdet = np.zeros(len(candidates)), np.zeros(len(candidates))
    for fold in folds:
        sample, columns = mocks.without(fold), np.hstack([shapes, mocks.deviations[fold].T])
        for numbers in by_target.values():
            estimates = Estimates.of(sample, [candidates[number] for number in numbers])
            products = estimates.products(columns)
            curvature, pulls = products[:, :n_shapes, :n_shapes], products[:, :n_shapes, n_shapes:]
            total = np.trace(products[:, n_shapes:, n_shapes:], axis1=1, axis2=2)
            chi2[numbers] += total - (pulls * np.linalg.solve(curvature, pulls)).sum(axis=(1, 2))
            share = len(fold) / n_sims
            logdet[numbers] += share * (estimates.logdet() + np.linalg.slogdet(curvature)[1])
    # −2 ln L of what the modes leave, with each candidate at its best overall scale.
    cost = logdet + (n_data - n_shapes) * np.log(chi2)
    return candidates[cost.round(6).argmin()]  # of two that are the same, the simpler comes first


def _measure(
    mocks: CentredSimulations, modes: Modes, candidate: Candidate, folds: Sequence[Indices]
) -> AnyModel:
    """Fit the candidate, and measure its scale and its broad modes on held-out simulations."""
    n_sims = len(mocks.deviations)
    whole = ModeFit.of(
        _fit_candidate(TrainingRows(mocks.deviations), candidate, modes), modes.shapes
    )
    amplitudes = np.empty((n_sims, modes.shapes.shape[1]))
    chi2_left, squared_pulls, triangles = np.empty(n_sims), np.empty(n_sims), []
    for fold in folds:
        fit = ModeFit.of(_fit_candidate(mocks.without(fold), candidate, modes), modes.shapes)
        found, left = fit.split(mocks.deviations[fold].T)
        amplitudes[fold], chi2_left[fold] = found.T, (left**2).sum(axis=0)
        squared_pulls[fold] = _squared_pulls(fit, left)
        triangles.append(fit.triangle)
    scale = float(squared_pulls.mean()) * mocks.allowance(1)

    of_modes = modes.covariance(amplitudes, whole.triangle, mocks.n_groups)
    without = [
        modes.covariance(np.delete(amplitudes, fold, axis=0), triangle, mocks.n_others(fold))
        for fold, triangle in zip(folds, triangles, strict=True)
    ]
    if of_modes.size:
        overall = whole.split(modes.overall[:, None])[0]
        of_modes, without = _widened(of_modes, without, overall, amplitudes, mocks, folds)

    chi2 = chi2_left / scale
    for fold, matrix in zip(folds, without, strict=True):
        white = np.linalg.solve(np.linalg.cholesky(matrix), amplitudes[fold].T)
        chi2[fold] += (white**2).sum(axis=0)
    # Data scatter about the truth, a little more than a simulation does about the mean.
    chi2 *= mocks.allowance(1)
    covariance = BroadCovariance(whole, scale, of_modes)
    return AnyModel(covariance, mocks, modes, candidate, folds, without, chi2)


def _fit_candidate(sample: TrainingRows, candidate: Candidate, modes: Modes) -> Estimates:
    """The candidate, fitted to simulations from which the broadest modes' excess is taken out.

    A target would mistake that excess for a correlation between neighbouring bins.
    """
    fit = ModeFit.of(Estimates.of(sample, [candidate]), modes.broadest)
    amplitudes = fit.axes.T @ fit.smooth.whiten(sample.rows.T)
    variances, axes = np.linalg.eigh(amplitudes @ amplitudes.T / (len(sample.rows) - 1))
    # Each principal direction whose variance is above the candidate's, 1, comes down to it.
    excess = axes * (1 - np.maximum(variances, 1) ** -0.5) @ axes.T @ amplitudes
    rows = sample.rows - (fit.shapes @ np.linalg.solve(fit.triangle, excess)).T
    return Estimates.of(TrainingRows(rows), [candidate])


def _squared_pulls(fit: ModeFit, left: Floats) -> Floats:
    """For each held-out simulation, the mean (best fit / error bar)² of a spike in a single bin.

    The spike is fitted together with the modes, and ``left`` is what the modes alone leave.
    """
    n_data = len(left)
    bins = np.linspace(0, n_data - 1, min(n_data, _PROBE_BINS)).astype(int)
    spikes = np.zeros((n_data, len(bins)))
    spikes[bins, np.arange(len(bins))] = 1
    white_spikes = fit.split(spikes)[1]
    pulls = (white_spikes / np.linalg.norm(white_spikes, axis=0)).T @ left
    return (pulls**2).mean(axis=0)


def _widened(
    whole: Floats,
    without: Sequence[Floats],
    overall: Floats,
    amplitudes: Floats,
    mocks: CentredSimulations,
    folds: Sequence[Indices],
) -> tuple[Floats, list[Floats]]:
    """The modes' covariance, whole and without each fold, widened for its own noise.

    That noise makes a fit scatter more than it claims. So each mode is fitted alone to each fold,
    and the matrix is scaled to match. The ``overall`` amplitude feels every correlation between
    blocks that was shrunk away, so it is given its own held-out variance.
    """
    directions = np.hstack([np.eye(len(whole)), overall])
    best_fits = np.empty((len(amplitudes), directions.shape[1]))
    for fold, matrix in zip(folds, without, strict=True):
        weights = np.linalg.solve(matrix, directions)
        best_fits[fold] = amplitudes[fold] @ weights / (directions * weights).sum(axis=0)
    measured = (best_fits**2).mean(axis=0) * mocks.allowance(2)
    claimed = 1 / (directions * np.linalg.solve(whole, directions)).sum(axis=0)
    widening = np.mean(measured[:-1] / claimed[:-1])
    missing = max(measured[-1] - widening * claimed[-1], 0) * overall @ overall.T
    return widening * whole + missing, [widening * matrix + missing for matrix in without]
