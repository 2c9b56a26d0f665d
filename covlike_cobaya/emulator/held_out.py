"""The whole predictive density, scored on realisations that the fit did not use.

Each fold trains again without some design points and, at every point, without some seeds. Those
seeds at those points are then new to it in both ways, as an observation is.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp
from tqdm import tqdm

from covlike_cobaya.emulator.density import Density
from covlike_cobaya.emulator.design import MIN_POINTS
from covlike_cobaya.emulator.fitting import Fit, Settings
from covlike_cobaya.emulator.gaussian import invert_lower
from covlike_cobaya.emulator.model import Emulator
from covlike_cobaya.emulator.runs import Runs
from covlike_cobaya.emulator.seeds import seed_folds
from covlike_cobaya.stats.arrays import Floats

_FOLDS = 5
#: χ² a band, and the scatter over the error bar, may exceed 1 by this much and twice their noise.
_CHI2_SLACK, _SCATTER_SLACK = 0.2, 0.1


@dataclass(frozen=True)
class HeldOut:
    """How held-out realisations fare under the likelihood. Each design point counts alike.

    Attributes
    ----------
    chi2
        Their mean χ² a band, with the emulator's error; ideally 1.
    log_density
        Their mean normalised ln L. Of two emulators of the same simulations, the higher is better.
    scatter
        Their fits of the best-measured combination of the parameters scatter by so many of its
        error bars; ideally 1. None if the mean does not vary.
    n_realizations, n_independent
        How many were scored, and how many independent ones they are worth.
    n_data
        The number of bands.
    """

    chi2: float
    log_density: float
    scatter: float | None
    n_realizations: int
    n_independent: float
    n_data: int

    @property
    def chi2_noise(self) -> float:
        """The standard error of `chi2`, if the density is right."""
        return float(np.sqrt(2 / (self.n_data * self.n_independent)))

    @property
    def scatter_noise(self) -> float:
        """The same for `scatter`."""
        return float(np.sqrt(0.5 / self.n_independent))

    def doubts(self) -> list[str]:
        """Whether the error bars are too small.

        Returns
        -------
        list of str
            A sentence with the remedy for each figure that is too large.
        """
        faults = []
        if self.chi2 > 1 + _CHI2_SLACK + 2 * self.chi2_noise:
            faults.append(f"have a χ² of {self.chi2:.3g} per band")
        if (self.scatter or 0) > 1 + _SCATTER_SLACK + 2 * self.scatter_noise:
            faults.append(f"scatter by {self.scatter:.3g} error bars")
        return [
            f"The error bars are TOO SMALL: held-out realisations {fault}, not 1. If the bands are "
            "correlated use covariance_model: cholesky; else add realisations or design points."
            for fault in faults
        ]


def score_held_out(emulator: Emulator, progress: bool = False) -> HeldOut | None:
    """None if the emulator keeps no realisations, or too few to leave some out."""
    points, runs = emulator.box.to_unit(emulator.design), emulator.runs
    scores, counts, overlap = [], list[int](), 0.0
    for fit, held in tqdm(_folds(emulator), "training again", _FOLDS, disable=not progress):
        deviates = fit.deviates()
        scores += [_score(fit, deviates, points[i], rows) for i, rows in held.items()]
        sizes = [len(rows) for rows in held.values()]
        shared = runs.pairing[np.ix_(list(held), list(held))] ** 2
        counts, overlap = counts + sizes, overlap + (shared / np.maximum.outer(sizes, sizes)).sum()
    if not scores:
        return None
    chi2, log_density, squares = np.mean(scores, axis=0).tolist()
    scatter = None if np.isnan(squares) else squares**0.5
    worth = float(len(counts) ** 2 / overlap)
    return HeldOut(chi2, log_density, scatter, sum(counts), worth, len(emulator.bands))


def _folds(emulator: Emulator) -> Iterator[tuple[Fit, dict[int, Floats]]]:
    """Each fold's training, and its held-out realisations by design point."""
    points, runs, name = emulator.box.to_unit(emulator.design), emulator.runs, emulator.model.name
    if not runs.tables:
        return
    lengths = [len(table) for table in runs.tables]
    n_seed_folds = min(_FOLDS, max(lengths))
    labels, aligned = seed_folds(lengths, runs.pairing, n_seed_folds)
    for fold in range(_FOLDS):
        out = [aligned & (label == fold % n_seed_folds) for label in labels]
        tables = [t[~mask] if len(t) > 2 else t for t, mask in zip(runs.tables, out, strict=True)]
        chosen = np.arange(fold, len(points), _FOLDS)
        kept = np.delete(np.arange(len(points)), chosen)
        if len(kept) < MIN_POINTS:
            kept = np.arange(len(points))
        held = {
            int(i): runs.tables[i][out[i]] if aligned else runs.tables[i]
            for i in chosen
            if (i not in kept and (out[i].any() or not aligned)) or len(tables[i]) < lengths[i]
        }
        fewer = Runs.from_realizations([tables[i] for i in kept], name != "cholesky")
        if not held or not (runs.fiducial.size or fewer.variances.any(axis=0).all()):
            continue
        least = len(emulator.bands) + 2 if name == "cholesky" else 2
        simple = fewer.n_sims.min() >= least and fewer.variances.all()
        method = emulator.record["method"] if simple else "full"
        modes = {part: min(len(s.modes), len(kept) - 1) for part, s in emulator.surfaces.items()}
        settings = Settings(name, method, modes, scaling=emulator.record["scaling"])
        yield Fit(points[kept], replace(fewer, fiducial=runs.fiducial), settings).run(), held


def _score(
    fit: Fit, deviates: dict[str, Floats], point: Floats, rows: Floats
) -> tuple[float, float, float]:
    """Over the rows, the means of χ² a band, of ln L, and of the squared shift in error bars."""
    size = rows.shape[1]
    density = Density(fit.model, fit.surfaces, deviates, rows[0], np.arange(size))
    residuals, covariances, _ = density.gaussians(point)
    offsets, logs = (rows - rows[0]).T, []
    each = invert_lower(np.linalg.cholesky(covariances))
    for residual, whitening in zip(residuals, each, strict=True):
        white = whitening @ (offsets + residual[:, None])
        logs.append(np.log(whitening.diagonal()).sum() - (white**2).sum(axis=0) / 2)
    log_density = logsumexp(logs, axis=0, b=1 / len(logs)).mean() - size / 2 * np.log(2 * np.pi)
    whitening = invert_lower(np.linalg.cholesky(covariances.mean(axis=0)))
    white = whitening @ (offsets + residuals.mean(axis=0)[:, None])
    steps = 0.01 * np.eye(len(point))
    slopes = np.subtract(*(fit.surfaces["mean"].values(point + s) for s in (steps, -steps)))
    best = np.linalg.svd(fit.model.color(slopes) @ whitening.T, full_matrices=False)[2][0]
    squares = np.mean((best @ white) ** 2) if slopes.any() else np.nan
    return float(np.mean(white**2)), float(log_density), float(squares)
