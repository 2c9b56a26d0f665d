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
        """The factor that makes up for so many lost degrees of freedom in a mean square."""
        return self.n_groups / (self.n_groups - lost)

    def sample_covariance(self) -> Floats:
        return self.deviations.T @ self.deviations / (len(self.deviations) - 1)

    def scatter(self, shifts: Floats) -> Floats:
        """V, the covariance of ``shifts``, which holds one best fit for each simulation."""
        # The mean takes one degree of freedom. Two more allow for V's own noise.
        return shifts.T @ shifts / len(shifts) * self.allowance(3)


@dataclass(frozen=True, eq=False)
class ModeFit:
    """Least-squares fits of some shapes, with the weights of one smooth covariance C.

    It is not a `LeastSquares`, because the calibration works with the two QR factors themselves.
    """

    smooth: Estimates
    #: B: (n_data, n_modes).
    shapes: Floats
    #: The QR factors of B, once it is whitened by C.
    axes: Floats
    triangle: Floats

    @classmethod
    def of(cls, smooth: Estimates, shapes: Floats) -> "ModeFit":
        axes, triangle = np.linalg.qr(smooth.whiten(shapes))
        return cls(smooth, shapes, axes, triangle)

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
        weighted_amplitudes = np.linalg.solve(self.of_modes, amplitudes)
        along_axes = np.linalg.solve(self.fit.triangle.T, weighted_amplitudes)
        return self.fit.smooth.weigh(left / self.scale + self.fit.axes @ along_axes)

    def matrix(self) -> Floats:
        """The covariance in full."""
        shapes, triangle = self.fit.shapes, self.fit.triangle
        # We swap the modes' covariance under scale × C for the measured one.
        predicted = self.scale * np.linalg.inv(triangle.T @ triangle)
        matrix = self.fit.smooth.matrix()
        matrix *= self.scale
        matrix += shapes @ (self.of_modes - predicted) @ shapes.T
        return matrix


@dataclass(frozen=True, eq=False)
class AnyModel:
    """The calibrated covariance, and the means to make it again without each fold."""

    covariance: BroadCovariance
    simulations: CentredSimulations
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
            smooth = _fit_candidate(self.simulations.without(fold), self.candidate, self.modes)
            yield fold, BroadCovariance(ModeFit.of(smooth, shapes), scale, of_modes)


def for_any_model(
    simulations: CentredSimulations,
    modes: Modes,
    targets: Sequence[ShrinkageTarget],
    rng: np.random.Generator,
) -> AnyModel:
    """Choose the best candidate that these targets give, and measure what it misses."""
    folds = deal_folds(simulations.groups, _CHOOSING_FOLDS, rng)
    n_data = simulations.deviations.shape[1]
    candidates = list_candidates(targets, simulations.n_others(folds[0]), n_data)
    chosen = _choose(simulations, modes, candidates, folds)
    n_folds = _FOLDS_FOR_A_TARGET if chosen.mostly_target else _MEASURING_FOLDS
    return _measure(simulations, modes, chosen, deal_folds(simulations.groups, n_folds, rng))


def _choose(
    simulations: CentredSimulations,
    modes: Modes,
    candidates: Sequence[Candidate],
    folds: Sequence[Indices],
) -> Candidate:
    """The candidate under which held-out simulations are likeliest, their broadest modes aside."""
    shapes = modes.broadest
    n_sims, n_data = simulations.deviations.shape
    n_shapes = shapes.shape[1]
    # The candidates of one target are estimated together.
    numbers_by_target: dict[ShrinkageTarget, list[int]] = {}
    for number, candidate in enumerate(candidates):
        numbers_by_target.setdefault(candidate.target, []).append(number)

    chi2 = np.zeros(len(candidates))
    logdet = np.zeros(len(candidates))
    for fold in folds:
        training = simulations.without(fold)
        columns = np.hstack([shapes, simulations.deviations[fold].T])
        for numbers in numbers_by_target.values():
            estimates = Estimates.of(training, [candidates[number] for number in numbers])
            least_chi2, logdet_of_fit = _fit_shapes(estimates.products(columns), n_shapes)
            chi2[numbers] += least_chi2
            logdet[numbers] += len(fold) / n_sims * (estimates.logdet() + logdet_of_fit)

    # This is −2 ln L of what the modes leave, with each candidate at its best overall scale.
    cost = logdet + (n_data - n_shapes) * np.log(chi2)
    # Of two candidates that differ only by rounding, we take the first, which is the simpler.
    return candidates[cost.round(6).argmin()]


def _fit_shapes(products: Floats, n_shapes: int) -> tuple[Floats, Floats]:
    """Under each candidate: the total χ² that fitting the shapes B leaves, and ln|BᵀC⁻¹B|.

    ``products`` is `Estimates.products` of the shapes, followed by the vectors to be fitted.
    """
    curvature = products[:, :n_shapes, :n_shapes]
    pulls = products[:, :n_shapes, n_shapes:]
    chi2_before = np.trace(products[:, n_shapes:, n_shapes:], axis1=1, axis2=2)
    improvement = (pulls * np.linalg.solve(curvature, pulls)).sum(axis=(1, 2))
    _, logdet = np.linalg.slogdet(curvature)
    return chi2_before - improvement, logdet


def _measure(
    simulations: CentredSimulations, modes: Modes, candidate: Candidate, folds: Sequence[Indices]
) -> AnyModel:
    """Fit the candidate, and measure its scale and its broad modes on held-out simulations."""
    deviations = simulations.deviations
    n_sims = len(deviations)

    def fit_modes(training: TrainingRows) -> ModeFit:
        return ModeFit.of(_fit_candidate(training, candidate, modes), modes.shapes)

    # Fit the modes to each simulation, with weights from the other folds.
    amplitudes = np.empty((n_sims, modes.shapes.shape[1]))
    chi2_left = np.empty(n_sims)
    squared_pulls = np.empty(n_sims)
    of_all = fit_modes(TrainingRows(deviations))
    triangles = []
    for fold in folds:
        fit = fit_modes(simulations.without(fold))
        fold_amplitudes, left = fit.split(deviations[fold].T)
        amplitudes[fold] = fold_amplitudes.T
        chi2_left[fold] = (left**2).sum(axis=0)
        squared_pulls[fold] = _squared_pulls(fit, left)
        triangles.append(fit.triangle)
    scale = float(squared_pulls.mean()) * simulations.allowance(1)

    # Measure the amplitudes' covariance, from all the simulations and then without each fold.
    of_modes = modes.covariance(amplitudes, of_all.triangle, simulations.n_groups)
    of_modes_without = [
        modes.covariance(np.delete(amplitudes, fold, axis=0), triangle, simulations.n_others(fold))
        for fold, triangle in zip(folds, triangles, strict=True)
    ]
    if of_modes.size:
        overall, _ = of_all.split(modes.overall[:, None])
        widening, missing = _widening(
            of_modes, of_modes_without, overall, amplitudes, simulations, folds
        )
        of_modes = widening * of_modes + missing
        of_modes_without = [widening * matrix + missing for matrix in of_modes_without]

    # A simulation's χ² is that of what the modes leave, plus that of their amplitudes.
    chi2 = chi2_left / scale
    for fold, matrix in zip(folds, of_modes_without, strict=True):
        white = np.linalg.solve(np.linalg.cholesky(matrix), amplitudes[fold].T)
        chi2[fold] += (white**2).sum(axis=0)
    # Data scatter about the truth, a little more than a simulation does about the mean.
    chi2 *= simulations.allowance(1)
    return AnyModel(
        covariance=BroadCovariance(of_all, scale, of_modes),
        simulations=simulations,
        modes=modes,
        candidate=candidate,
        folds=folds,
        of_modes_without=of_modes_without,
        held_out_chi2=chi2,
    )


def _fit_candidate(training: TrainingRows, candidate: Candidate, modes: Modes) -> Estimates:
    """The candidate, fitted to simulations from which the broadest modes' excess is taken out.

    A target would mistake that excess for a correlation between neighbouring bins.
    """
    fit = ModeFit.of(Estimates.of(training, [candidate]), modes.broadest)
    amplitudes = fit.axes.T @ fit.smooth.whiten(training.rows.T)
    variances, axes = np.linalg.eigh(amplitudes @ amplitudes.T / (len(training.rows) - 1))
    # Each principal direction whose variance is above the candidate's, 1, comes down to it.
    share_removed = 1 - np.maximum(variances, 1) ** -0.5
    excess = (axes * share_removed) @ axes.T @ amplitudes
    rows = training.rows - (fit.shapes @ np.linalg.solve(fit.triangle, excess)).T
    return Estimates.of(TrainingRows(rows), [candidate])


def _squared_pulls(fit: ModeFit, left: Floats) -> Floats:
    """For each held-out simulation, the mean (best fit / error bar)² of a spike in a single bin.

    The spike is fitted together with the modes, and ``left`` is what the modes alone leave.
    """
    n_data = len(left)
    bins = np.linspace(0, n_data - 1, min(n_data, _PROBE_BINS)).astype(int)
    spikes = np.zeros((n_data, len(bins)))
    spikes[bins, np.arange(len(bins))] = 1
    _, white_spikes = fit.split(spikes)
    pulls = (white_spikes / np.linalg.norm(white_spikes, axis=0)).T @ left
    return (pulls**2).mean(axis=0)


def _widening(
    of_modes: Floats,
    of_modes_without: Sequence[Floats],
    overall: Floats,
    amplitudes: Floats,
    simulations: CentredSimulations,
    folds: Sequence[Indices],
) -> tuple[float, Floats]:
    """A factor on the modes' covariance, and a term to add to it, that allow for its own noise.

    That noise makes a fit scatter more than it claims. So each mode is fitted alone to each fold,
    and the matrix is scaled to match. The ``overall`` amplitude feels every correlation between
    blocks that was shrunk away, so it is given its own held-out variance.
    """
    # There is one column for each mode, and a last one for the overall amplitude.
    directions = np.hstack([np.eye(len(of_modes)), overall])
    best_fits = np.empty((len(amplitudes), directions.shape[1]))
    for fold, matrix in zip(folds, of_modes_without, strict=True):
        weights = np.linalg.solve(matrix, directions)
        best_fits[fold] = amplitudes[fold] @ weights / (directions * weights).sum(axis=0)
    measured = (best_fits**2).mean(axis=0) * simulations.allowance(2)
    claimed = 1 / (directions * np.linalg.solve(of_modes, directions)).sum(axis=0)
    widening = float(np.mean(measured[:-1] / claimed[:-1]))
    missing_variance = max(measured[-1] - widening * claimed[-1], 0)
    return widening, (missing_variance * overall) @ overall.T
